"""Timed runs in processes of their own, and the tables and pictures that report them."""

import json
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).resolve().parent


def timed(script, *words, ranks=1):
    launcher = ["mpirun", "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, sys.executable, HERE / script, *map(str, words)]
    return json.loads(subprocess.check_output(command, timeout=3000))


def median(runs):
    return sorted(runs, key=lambda run: run["seconds"])[len(runs) // 2]


def phases(run):
    seconds = run["statistics"]["seconds"]
    return [f"{seconds.get(name, 0):.2f}" for name in ("setup", "solves", "basis", "loads")]


def heading(*titles):
    print()
    row(*titles)
    row(*["---"] * len(titles))


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def verdict(text, is_met):
    return text if is_met else f"{text}, **missed**"


def save(picture, name):
    path = Path("results", "benchmarks", name)
    path.parent.mkdir(parents=True, exist_ok=True)
    picture.savefig(path, dpi=100)
    print(f"\nWrote {path}")
