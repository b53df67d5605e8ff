"""Ten times the steps, ten times the unknowns, and two ranks."""

from reporting import heading, median, phases, row, timed, verdict

RUNS = {
    "`long`, 2,000 steps": (["long", "--steps", 2000], 1),
    "`long`, 20,000 steps": (["long"], 1),
    "`cube`, 68,921 unknowns": (["cube"], 1),
    "`cube`, 704,969 unknowns": (["cube", "--cells", 88], 1),
    "the same, on 2 ranks": (["cube", "--cells", 88], 2),
}

results = [
    median([timed("ours.py", *words, ranks=ranks) for _ in range(1 if "--cells" in words else 3)])
    for words, ranks in RUNS.values()
]
few, many, small, large, shared = results
heading("Run", "Seconds", "Peak MB", "Iterations", "Set-up, s", "KSP, s", "Widening, s")
for name, run in zip(RUNS, results, strict=True):
    iterations = run["statistics"]["iterations"]
    row(name, f"{run['seconds']:.2f}", run["peak_mb"], iterations, *phases(run)[:3])

heading("Change", "Measured", "Target")
for change, first, second, key, most in [
    ("10× the steps: time", few, many, "seconds", 11),
    ("10× the steps: memory", few, many, "peak_mb", 1.1),
    ("10× the unknowns: time", small, large, "seconds", 15),
    ("10× the unknowns: memory", small, large, "peak_mb", 11),
]:
    ratio = second[key] / first[key]
    row(change, verdict(f"{ratio:.3g}×", ratio <= most), f"at most {most}×")
gain = large["seconds"] / shared["seconds"]
row("2 ranks: speed", verdict(f"{gain:.3g}×", gain >= 1.5), "at least 1.5×")
