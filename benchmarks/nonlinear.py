"""The four cases of textbook_nonlinear.py, and an adaptive front against release 0.1.0."""

import os
import subprocess
import tempfile
from pathlib import Path
from unittest.mock import patch

import front
import numpy as np
from reporting import HERE, heading, median, row, timed, verdict

TARGETS = {"allen-cahn": 20, "fisher-cube": 20, "swelling": 10, "binding": 10}
AS_A_FORM, FRONT = 5, 8
RELEASE, TOLERANCE = "a9d655d", 1e-4
OURS = "ours_nonlinear.py"


def ratio(slow, fast, target):
    found = slow["seconds"] / fast["seconds"]
    return verdict(f"{fast['seconds']:.1f} s, {found:.3g}×", found >= target)


heading("Case", "Baseline, s", "`Problem`", "Target", "`FormProblem`", "Solves", "Gap in the norm")
for case, target in TARGETS.items():
    # Ours runs on both sides of the baseline, because the machine's speed drifts.
    runs = [timed(OURS, case)]
    baseline = timed("textbook_nonlinear.py", case)
    ours, form = median(runs + [timed(OURS, case) for _ in range(2)]), timed(OURS, case, "--form")
    gap = np.abs(np.divide([ours["l2"], form["l2"]], baseline["l2"]) - 1).max()
    solves = f"{baseline['newton']} → {ours['statistics']['solves']}"
    ratios = ratio(baseline, ours, target), f"{target}×", ratio(baseline, form, AS_A_FORM)
    row(f"`{case}`", f"{baseline['seconds']:.0f}", *ratios, solves, f"{gap:.0e}")

heading("Case", "Largest gap to the plain path", "Peak MB", "With 4 times the steps")
for case in TARGETS:
    cells = ["--cells", 24 if case == "fisher-cube" else 144]
    peaks = [timed(OURS, case, *cells, "--steps", steps)["peak_mb"] for steps in (200, 800)]
    row(f"`{case}`", f"{timed(OURS, case, *cells, '--compare')['gap']:.0e}", *peaks)

with tempfile.TemporaryDirectory() as folder:
    np.save(exact := Path(folder, "exact.npy"), front.reference())
    release = subprocess.check_output(["git", "archive", RELEASE, "fcn_fem"], cwd=HERE.parent)
    subprocess.run(["tar", "-xC", folder], input=release, check=True)
    runs = [timed("front.py", TOLERANCE, exact)]
    with patch.dict(os.environ, PYTHONPATH=folder):
        before = timed("front.py", TOLERANCE, exact)
    now = median(runs + [timed("front.py", TOLERANCE, exact) for _ in range(2)])
heading("Adaptive front", "Time", "Steps", "Solves", "True error")
for name, run in ("Release 0.1.0", before), ("Now", now):
    seconds = f"{run['seconds']:.0f} s" if run is before else ratio(before, now, FRONT)
    row(name, seconds, run["steps"], run["solves"], f"{run['error']:.1e}")
