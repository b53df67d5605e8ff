"""Programs written against a release keep working: public-api.txt may gain lines, and lose none.

Run this file as a script to write the list anew.
"""

import dataclasses
import importlib
import inspect
import re
from argparse import ArgumentParser

import pytest

import fcn_fem as fcn
from fcn_fem.case.keys import DISTRIBUTED, KEYS, TERMS
from fcn_fem.case.reading import Case
from fcn_fem.cli.main import COMMANDS
from fcn_fem.solver.statistics import Statistics
from fcn_fem.studies.convergence_report import Convergence, Study
from fcn_fem.studies.fitting import result
from support.paths import DATA

PINNED = DATA / "public-api.txt"
RETURNED = [Case, Statistics, Convergence, Study, result.Fit, result.Estimate, result.Classical]
NOT_CALLED = ["AccuracyWarning", "InputError", "SolverError", "Solution", "Step"]
NOT_CALLED += ["Bound", "Check", "Consistency", "Report"]
INTERNAL = {"open", "write", "close", "bind", "enter", "timing", "source", "curves", "data"}


def arguments(name, function):
    for i, given in enumerate(inspect.signature(function).parameters.values()):
        place = i if given.kind == given.POSITIONAL_OR_KEYWORD else given.kind.description
        default = "" if given.default is given.empty else f" = {given.default!r}"
        yield re.sub(" object at 0x[0-9a-f]+", "", f"{name}({place}: {given.name}{default})")


def members(name, kind):
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    for member in sorted({*vars(kind), *(field.name for field in fields)} - INTERNAL):
        if not member.startswith("_"):
            yield f"{name}.{member}"


def surface():
    for prefix, module in ("", fcn), ("analysis.", fcn.analysis):
        for name in module.__all__:
            found = getattr(module, name)
            yield prefix + name
            if inspect.isclass(found):
                yield from members(prefix + name, found)
            if name not in NOT_CALLED:
                yield from arguments(prefix + name, found)
    for kind in RETURNED:
        yield from members(kind.__name__, kind)
    for command in COMMANDS:
        importlib.import_module(f"fcn_fem.cli.{command}").add_arguments(parser := ArgumentParser())
        for action in parser._actions[1:]:
            yield f"fcn-fem {command} {' '.join(action.option_strings) or action.metavar}"
    for section, keys in (
        *KEYS.items(),
        ("model.alpha", DISTRIBUTED),
        ("model.memory", TERMS.kinds),
    ):
        yield from (f"[{section}] {key}" for key in keys)


@pytest.mark.serial
def test_the_public_surface_is_the_pinned_one():
    pinned, present = set(PINNED.read_text("utf-8").splitlines()), set(surface())
    # An argument may gain a default, and then both lines are pinned.
    required = {re.sub(r" = .*\)$", ")", line) for line in present}
    assert not pinned - present - required, "these were released, and must stay"
    assert not present - pinned, "pin these, if they are meant to be public for good"


if __name__ == "__main__":
    PINNED.write_text("".join(f"{line}\n" for line in surface()), "utf-8")
