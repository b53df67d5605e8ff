"""The keys of a case file that come from the fields of dataclasses."""

import shutil
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import pytest

import fcn_fem as fcn
from fcn_fem.case.classes import Family
from fcn_fem.case.keys import OBSERVABLES, check_member
from fcn_fem.case.kinds import DATA, NUMBERS, PLACE, TEXT
from support.paths import ROOT
from support.processes import succeed

pytestmark = pytest.mark.serial


@dataclass(frozen=True)
class Base:
    of: "NotImported" = field(default=None, kw_only=True, metadata={"case": False})  # noqa: F821
    species: str | None = field(default=None, kw_only=True)


@dataclass(frozen=True)
class Count(Base):
    pass


@dataclass(frozen=True)
class Line(Base):
    start: Sequence[float]
    end: "tuple[float, ...]"
    signed: bool = False
    at: float = 0.5


@dataclass(frozen=True)
class Moment(Base):
    power: int = 2
    at: str = "level"


@dataclass(frozen=True)
class Power:
    order: Any = field(metadata={"case": "order"})


@dataclass(frozen=True)
class Damped:
    order: Any
    rate: Any = field(metadata={"case": "damped"})


def built(entry):
    family = Family([Count, Line, Moment, Power, Damped])
    check_member(("observe", "a"), entry, family)
    return family.build(entry)


def test_the_released_observables_keep_their_keys_and_kinds():
    released = {name: {name: PLACE} for name in ("mean", "minimum", "maximum", "norm")} | {
        "total": {"total": PLACE, "weight": DATA},
        "probe": {"probe": NUMBERS},
        "flux": {"flux": PLACE, "at": TEXT},
        "error": {"error": DATA, "region": PLACE},
    }
    for form, keys in released.items():
        assert keys.keys() <= {form, *OBSERVABLES.forms[form]}
        assert keys.items() <= OBSERVABLES.kinds_in({form: True}).items()


@pytest.mark.parametrize(
    ("entry", "expected"),
    [
        ({"count": True, "species": "free"}, Count(species="free")),
        ({"line": 0, "end": [1], "signed": True, "at": 0.1}, Line([0], [1], True, 0.1)),
        ({"moment": True, "at": "offset"}, Moment(at="offset")),
        ({"moment": 3}, Moment(3)),
        ({"order": 0.6}, Power(0.6)),
        ({"order": 0.6, "damped": "k"}, Damped(0.6, "k")),
    ],
)
def test_a_table_gives_its_object(entry, expected):
    assert built(entry) == expected


@pytest.mark.parametrize(
    ("entry", "cause"),
    [
        ({"count": True, "of": "u"}, "unknown key in [observe.a]: 'of'"),
        ({"count": 1}, "observe.a.count: got 1, expected true"),
        ({"line": [0]}, "observe.a: line also needs end"),
        ({"line": True, "end": [1]}, "expected a list of numbers"),
        ({"line": [0], "end": [1], "at": "level"}, "expected a number"),
        ({"moment": "two"}, "expected true, or a number"),
        ({"moment": 2, "at": 0.5}, "expected text in quotes"),
        ({"moment": 2, "signed": True}, "it goes with line"),
        ({"moment": 2, "count": True}, "give one of them"),
        ({"damped": 1}, "damped also needs order"),
    ],
)
def test_a_faulty_table(entry, cause):
    with pytest.raises(fcn.InputError) as caught:
        built(entry)
    assert cause in str(caught.value)


def test_one_key_cannot_pick_two_classes():
    with pytest.raises(TypeError, match="would pick both"):
        Family([Power, Power])


def test_a_new_observable_needs_only_its_file_and_its_export(tmp_path):
    package = shutil.copytree(ROOT / "fcn_fem", tmp_path / "fcn_fem")
    (package / "observables" / "clock.py").write_text(
        "from dataclasses import dataclass\n"
        "@dataclass(frozen=True)\n"
        "class Clock:\n"
        "    speed: float = 1.0\n"
        "    def bind(self, run):\n"
        "        return lambda step: self.speed * step.t\n"
    )
    exports = package / "__init__.py"
    text = exports.read_text("utf-8")
    exports.write_text(text.replace("_HOMES = {", '_HOMES = {"observables.clock": ["Clock"],'))
    (tmp_path / "case.toml").write_text(
        "mesh.cells = [4]\nmodel.alpha = 0.5\ntime = { end = 2, steps = 2 }\n"
        "observe = { fast = { clock = 3 }, plain = { clock = true } }\n"
    )
    out = succeed(tmp_path, "run")  # python -m finds the copy first
    assert "fast  = 6\n" in out and "plain = 2\n" in out
