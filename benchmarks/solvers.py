"""The default preconditioner beside the others: seconds in KSP, and iterations."""

import json

from reporting import heading, row, timed

CHOICES = {
    "default": None,
    "ICC(0)": {"pc_type": "bjacobi", "sub_pc_type": "icc"},
    "Jacobi": {"pc_type": "jacobi"},
    "GAMG": {"pc_type": "gamg"},
}

heading("Case", "Unknowns", "Ranks", *CHOICES)
for case, cells, ranks in ("square", 256, 1), ("square", 256, 2), ("cube", 40, 1), ("cube", 40, 2):
    words = [case, "--cells", cells, "--petsc"]
    runs = [timed("ours.py", *words, json.dumps(o), ranks=ranks) for o in CHOICES.values()]
    costs = [run["statistics"] for run in runs]
    texts = [f"{cost['seconds']['solves']:.1f} s, {cost['iterations']}" for cost in costs]
    row(f"`{case}`", f"{costs[0]['unknowns']:,}", ranks, *texts)
