"""The baseline's cases as a FormProblem, against the same as a Problem."""

from reporting import heading, median, row, timed, verdict

heading("Case", "`Problem`, s", "`FormProblem`, s", "Ratio", "Gap in the final norm")
for case in "square", "cube", "long":
    # In turns, because the machine's speed drifts.
    pairs = [(timed("ours.py", case), timed("ours.py", case, "--form")) for _ in range(5)]
    problem, form = (median(runs) for runs in zip(*pairs, strict=True))
    same_start = timed("ours.py", case, "--projection", "interpolate")
    ratio = form["seconds"] / problem["seconds"]
    row(
        f"`{case}`",
        f"{problem['seconds']:.2f}",
        f"{form['seconds']:.2f}",
        verdict(f"{ratio:.2f}×", ratio <= 1.5),
        f"{abs(form['l2'] / same_start['l2'] - 1):.0e}",
    )
