"""Reproduce the figures in docs/. Usage: run.py [SECTION ...]; all of them take about an hour.

Each section runs in a process of its own, with one BLAS thread. Run nothing else meanwhile.
"""

import os
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).resolve().parent
SECTIONS = [
    "speed",
    "forms",
    "nonlinear",
    "scaling",
    "solvers",
    "overhead",
    "rival",
    "accuracy",
    "digits",
    "paper",
    "fitting",
]

if unknown := set(sys.argv[1:]) - set(SECTIONS):
    sys.exit(f"unknown section {', '.join(unknown)}; expected any of: {', '.join(SECTIONS)}")
# The tests hold the exact solutions.
settings = {"OPENBLAS_NUM_THREADS": "1", "PYTHONPATH": str(HERE.parent / "tests")}
for section in sys.argv[1:] or SECTIONS:
    print(f"\n## {section}", flush=True)
    subprocess.run([sys.executable, HERE / f"{section}.py"], env=os.environ | settings, check=True)
