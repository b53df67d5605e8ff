"""The five cases of textbook.py, against fcn-fem with default options."""

from reporting import heading, median, phases, row, save, timed, verdict

from fcn_fem.plotting.figures import figure

TARGETS = {"square": 60, "cube": 60, "long": 200, "square-moving": 10, "cube-moving": 8}

heading("Case", "Baseline, s", "fcn-fem, s", "Ratio", "Target", "Peak MB", "Gap in the final norm")
results = {}
for case, target in TARGETS.items():
    # Ours runs on both sides of the baseline, because the machine's speed drifts.
    runs = [timed("ours.py", case) for _ in range(2)]
    baseline = timed("textbook.py", case)
    ours = median(runs + [timed("ours.py", case) for _ in range(3)])
    same_start = timed("ours.py", case, "--projection", "interpolate")
    results[case], ratio = (baseline, ours), baseline["seconds"] / ours["seconds"]
    row(
        f"`{case}`",
        f"{baseline['seconds']:.0f}",
        f"{ours['seconds']:.2f}",
        verdict(f"{ratio:.3g}×", ratio >= target),
        f"{target}×",
        f"{baseline['peak_mb']} → {ours['peak_mb']}",
        f"{abs(same_start['l2'] / baseline['l2'] - 1):.0e}",
    )

heading("Case", "Solves", "Iterations", "Basis", "Set-up, s", "KSP, s", "Widening, s", "Loads, s")
for case, (_, ours) in results.items():
    counts = [ours["statistics"][name] for name in ("solves", "iterations", "basis_size")]
    row(f"`{case}`", *counts, *phases(ours))

picture = figure(7.5, 3.4)
axes = picture.subplots()
for side, (label, colour) in enumerate({"textbook loop": "0.65", "fcn-fem": "#2a5d9f"}.items()):
    seconds = [pair[side]["seconds"] for pair in results.values()]
    bars = axes.barh([i + 0.4 * side for i in range(5)], seconds, 0.38, color=colour, label=label)
    axes.bar_label(bars, fmt="%.3g s", padding=3)
axes.set(xlabel="seconds, on one core", yticks=[i + 0.2 for i in range(5)], yticklabels=[*results])
axes.margins(x=0.12)
axes.invert_yaxis()
axes.legend()
save(picture, "speed.png")
