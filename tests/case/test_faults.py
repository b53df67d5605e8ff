"""A faulty case is refused on every rank, with its cause and its line."""

import pytest

import fcn_fem as fcn
from fcn_fem.parallel import on_root
from support.answers import COMM

CASE = """[mesh]
cells = [4, 4]
[parameters]
D = 0.5
[model]
alpha = 0.5  # time = 0,5
diffusivity = "D"
[boundary]
xmin = { value = 0 }
[time]
end = 1
steps = 4
[observe]
mass = { total = true }
[output]
times = [0.5, 1]
"""


def complaint(folder, text, settings=()):
    on_root(COMM, lambda: (folder / "case.toml").write_text(text, "utf-8"))
    with pytest.raises(fcn.InputError) as caught:
        fcn.read_case(folder / "case.toml", settings)
    return str(caught.value)


@pytest.mark.parametrize(
    ("line", "text", "cause"),
    [
        (1, "[Mesh]", "did you mean 'mesh'"),
        (1, "alpha = 0.5", "belongs in [model]"),
        (2, r'file = "C:\Users\me\part.msh"', "backslash"),
        (2, r'file = "meshes\tablet.msh"', "backslash"),
        (2, r"file = 'meshes\part.msh'", "backslash"),
        (2, "file = part.msh", "in quotes"),
        (2, "cells = [4, 0]", "whole number"),
        (4, "D = 0,5", "decimal comma"),
        (4, "D = 2,5e-3", "decimal comma"),
        (4, "D = .5", "digit on each side"),
        (4, 'D = "0.5"', "expected a number"),
        (4, "D = nan", "finite"),
        (4, "D = 2 mm", "without its unit"),
        (4, "D = −2", "minus sign"),
        (6, "alpha = 2.5", "0 < alpha < 2"),
        (6, "alpha = { distributed = 1, node = 3 }", "did you mean 'nodes'"),
        (7, "diffusivty = 1", "did you mean 'diffusivity'"),
        (7, "diffusivity = “D”", "straight quotes"),
        (7, "diffusivity = { a = 0,5 }", "decimal comma"),
        (7, 'diffusivity = "0,5*D"', "decimal comma"),
        (7, 'diffusivity = "9**9**9"', "finite"),
        (7, "diffusivity = \"__import__('os').getcwd()\"", "not Python code"),
        (7, "diffusivity = 2026-01-02", "expected a number, an expression"),
        (7, "alpha = 0.7", "given twice"),
        (7, 'lumped = "no"', "true or false"),
        (7, "lumped = True", "lower case"),
        (7, 'scheme = "l1"', "belongs in [solver]"),
        (9, "xmin = { valeu = 0 }", "did you mean 'value'"),
        (9, "xmin = 0", "such as { value = 0 }"),
        (9, "xmin = { value = 0, inflow = 1 }", "give one of them"),
        (9, "xmin = { ambient = 1 }", "expected one of: value, inflow, transfer"),
        (9, "x_min = { value = 0 }", "did you mean 'xmin'"),
        (9, "côté = { value = 0 }", "accents or signs in quotes"),
        (12, "gamma = 4", "goes with steps"),
        (12, 'stops = "12"', "list of numbers"),
        (14, "mass = { total = false }", "expected true, a name"),
        (14, 'mass = { total = true, region = "a" }', "goes with error"),
        (16, "times = [0,5, 1]", "decimal comma"),
        (16, "times = [2]", "from 0 to the end"),
        (16, "checkpoint_seconds = -1", "above 0"),
    ],
)
def test_a_faulty_line(folder, line, text, cause):
    lines = CASE.split("\n")
    lines[line - 1] = text
    message = complaint(folder, "\n".join(lines))
    assert f"case.toml, line {line}: " in message and cause in message


@pytest.mark.parametrize(
    ("setting", "cause"),
    [
        ("time.step=8", "--set time.step=8: unknown key in [time]: 'step' (did you mean 'steps'"),
        ("parameters.d=2", "--set parameters.d=2: unknown parameter 'd' (did you mean 'D'"),
        ("time.end=-1", "--set time.end=-1: end: got -1"),
        ("time.end=0,5", "decimal comma"),
        ("time.end", "expected KEY=VALUE"),
        ("steps=8", "belongs in [time]"),
        ("model.alpha.low=0", "model.alpha is not a table"),
        ("mesh.file=absent.msh", "absent.msh' does not exist"),
        ("mesh.cells=[4000, 4000, 4000]", "cannot fit in memory"),
        ("mesh.refine=1e9", "cannot fit in memory"),
    ],
)
def test_a_faulty_setting(folder, setting, cause):
    assert cause in complaint(folder, CASE, [setting])


def test_a_history_that_cannot_fit_is_refused_before_the_mesh_is_made(folder, monkeypatch):
    monkeypatch.setattr("fcn_fem.mesh.box", None)
    settings = ["mesh.cells=[2000, 2000]", "time.steps=1000000", "solver.fast=false"]
    assert "leave out fast = false" in complaint(folder, CASE, settings)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "[mesh] needs a file"),
        (CASE.replace("alpha = 0.5", ""), "line 5: [model] needs alpha"),
        (CASE.replace("end = 1", ""), "line 10: [time] needs an end"),
        (
            CASE.replace("steps = 4", "steps = 4\ntolerance = 0.1"),
            "line 13: time: tolerance cannot",
        ),
        (CASE + "folder = " + "[" * 5000 + "]" * 5000, "nested too deeply"),
        (CASE + "folder = " + "9" * 400, "huge number"),
    ],
    ids=range(6),
)
def test_a_faulty_file(folder, text, cause):
    assert cause in complaint(folder, text)
