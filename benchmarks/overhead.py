"""What a small 1D run costs: from the start of the process, for each step, and in a sweep."""

import os
import subprocess
import sys
import tempfile
import time
import timeit

from reporting import heading, row

SETUP = """
import fcn_fem as fcn
domain = fcn.box([200])
def run(steps, alpha=0.5):
    problem = fcn.Problem(domain, alpha, initial="x*(1 - x)", source="sin(6*t)*x")
    fcn.solve(problem, fcn.graded(1, steps, 4), {"mass": fcn.Total()})
"""


def process(cache):
    start, environment = time.perf_counter(), os.environ | {"XDG_CACHE_HOME": cache}
    subprocess.run([sys.executable, "-c", SETUP + "run(200)"], env=environment, check=True)
    return time.perf_counter() - start


def best(call):
    return min(timeit.repeat(call, SETUP + "run(2, 0.3)", number=1, repeat=5))


heading("201 unknowns", "Time")
with tempfile.TemporaryDirectory() as cache:
    row("Process start to result, 200 steps, cold (it compiles)", f"{process(cache):.1f} s")
    row("The same, warm", f"{min(process(cache) for _ in range(3)):.2f} s")
row("Another problem in the same process, 200 steps", f"{1e3 * best('run(200)'):.0f} ms")
row("A step, over 20,000", f"{1e6 * best('run(20_000)') / 20_000:.0f} µs")
