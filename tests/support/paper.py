"""The paper's test problem, and its tables."""

import csv

import fcn_fem as fcn
from support.paths import ROOT

with (ROOT / "demos/data/paper-tables.csv").open() as file:
    ROWS = [{key: float(value) for key, value in row.items()} for row in csv.DictReader(file)]


def paper_problem(domain, alpha, sigma, **more):
    exact = "(1 + t^sigma/gamma(1 + sigma)) * sin(x)"
    source = f"t^(sigma - alpha)/gamma(1 + sigma - alpha) * sin(x) - {exact}"
    problem = fcn.Problem(
        domain, alpha, kappa=2, initial="sin(x)", source=source, parameters={"sigma": sigma}, **more
    )
    return problem, {"error": fcn.Error(exact)}
