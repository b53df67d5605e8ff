"""`memory` in a case file: its forms, its faults, its settings and its size."""

import shutil

import pytest

import fcn_fem as fcn
from fcn_fem import Caputo, Exchange, Tempered
from fcn_fem.case import keys
from fcn_fem.case.footprint import VECTORS_PER_RATE, Job
from fcn_fem.parallel import on_root
from support.answers import COMM
from support.paths import MESHES, ROOT
from support.processes import succeed

HEAD = f"""mesh.file = "{MESHES / "interval_1.msh"}"
time = {{ end = 1, steps = 2 }}
parameters = {{ lam = 2, b = 0.5, w = 3, c = 4 }}
[model]
source = "lam*b*w*c"
"""
LIST = """memory = [
  { order = 1 },  # not { order = 0.9 }
  { order = 0.6, tempered = "lam", weight = "b" },
  { exchange = "w", weight = { left = "c", "*" = 1 } },
]
"""
TABLES = """[[model.memory]]
order = 1
[[model.memory]]
order = 0.6
tempered = "lam"
weight = "b"
[[ model.memory ]]
exchange = "w"
[model.memory.weight]
left = "c"
"*" = 1
"""
TERMS = [Caputo(1), Tempered(0.6, "lam", "b"), Exchange("w", {"left": "c", "*": 1})]


def read(folder, text, *settings, head=HEAD):
    on_root(COMM, lambda: (folder / "case.toml").write_text(head + text, "utf-8"))
    return fcn.read_case(folder / "case.toml", settings)


def complaint(folder, text, *settings):
    with pytest.raises(fcn.InputError) as caught:
        read(folder, text, *settings)
    return str(caught.value)


@pytest.mark.parametrize(
    ("text", "terms"),
    [
        (LIST, TERMS),
        (TABLES, TERMS),
        ('memory = { order = "b", tempered = 2 }', [Tempered("b", 2)]),
        ("[model.memory]\nexchange = 2", [Exchange(2)]),
        ('memory.order = { 1 = 0.3, "*" = "b" }', [Caputo({"1": 0.3, "*": "b"})]),
    ],
)
def test_the_ways_to_write_terms(folder, text, terms):
    problem = read(folder, text).problem
    assert problem.memory == terms and problem.alpha is None


@pytest.mark.parametrize(
    ("old", "new", "lines", "cause"),
    [
        ("0.6", "1.6", (8, 9), "model.memory.2.order: got 1.6, expected 0 < order <= 1"),
        ("0.6", "true", (8, 9), "model.memory.2.order: got True, expected a number"),
        ("0.6", "[0.6]", (8, 9), "model.memory.2.order: got [0.6]"),
        ("0.6", '"0.6*x"', (8, 9), "model.memory.2.order: in the expression '0.6*x'"),
        ("0.6", "{ left = 0.6 }", (8, 9), "model.memory.2.order: no value for region"),
        ('"lam"', '"-lam"', (8, 10), "model.memory.2.tempered: got -2, expected 0 or more"),
        ("tempered", "temperd", (8, 10), "did you mean 'tempered'"),
        ("tempered", "rate", (8, 10), "write the rate as "),
        ("tempered", "exchange", (8, 10), "exchange cannot be used with order"),
        ("tempered", "diffusivity", (8, 10), "it belongs in [model], above the terms"),
        ('"b"', '"b*t"', (8, 11), "model.memory.2.weight: it depends on time"),
        ('"b"', '"x - 9"', (8, 11), "model.memory.2.weight"),
        ('"w"', '"ww"', (9, 13), "model.memory.3.exchange: in the expression 'ww'"),
        ("exchange", "tempered", (9, 12), "model.memory.3: tempered also needs order"),
        ("left", "lfet", (9, 14), "did you mean 'left'"),
    ],
)
def test_a_faulty_term_is_named_with_its_line(folder, old, new, lines, cause):
    for text, line in zip((LIST, TABLES), lines, strict=True):
        said = complaint(folder, text.replace(old, new))
        assert f"case.toml, line {line}: " in said and cause in said


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("memory = 0.5", "expected a list of terms"),
        ("memory = []", "expected a list of terms"),
        ("memory = [{ order = 1 }, 0.5]", "expected a list of terms"),
        ("memory = [{ weight = 2 }]", f"expected one of: {', '.join(keys.TERMS.forms)}"),
        ("memory = { order = 1, weight = 0 }", "every term is 0"),
        ("alpha = 0.5\nmemory.order = 0.5", "alpha cannot be used with memory"),
    ],
)
def test_a_faulty_memory(folder, text, cause):
    said = complaint(folder, text)
    assert "case.toml, line 6: " in said and cause in said


@pytest.mark.parametrize(
    ("text", "setting", "terms"),
    [
        (LIST, "memory=[{order = 0.5}, {exchange = 1}]", [Caputo(0.5), Exchange(1)]),
        (LIST, "memory={order = 0.5}", [Caputo(0.5)]),
        (LIST, "alpha=0.5", None),
        (LIST, "memory.2.order=0.4", [TERMS[0], Tempered(0.4, "lam", "b"), TERMS[2]]),
        (LIST, "memory.2.exchange=w", [TERMS[0], Exchange("w", "b"), TERMS[2]]),
        (LIST, "memory.3.weight.left=2", [*TERMS[:2], Exchange("w", {"left": 2, "*": 1})]),
        (LIST, "memory.1={order = 0.9}", [Caputo(0.9), *TERMS[1:]]),
        (LIST, "memory.4.exchange=7", [*TERMS, Exchange(7)]),
        ("memory.order = 0.5", "memory.tempered=lam", [Tempered(0.5, "lam")]),
        ("alpha = 0.5", "memory.order=0.7", [Caputo(0.7)]),
        ("alpha = 0.5", "memory=[{exchange = 1}]", [Exchange(1)]),
    ],
)
def test_settings(folder, text, setting, terms):
    problem = read(folder, text, f"model.{setting}").problem
    assert problem.memory == terms and problem.alpha == (None if terms else 0.5)


@pytest.mark.parametrize(
    ("setting", "cause"),
    [
        ("model.memory.order=0.4", "has 3 term(s); name one by its place"),
        ("model.memory.0.order=0.4", "counted from 1"),
        ("model.memory.5.order=0.4", "has 3 term(s)"),
        ("model.memory.2=0.4", "expected a list of terms"),
        ("model.memory.2.order.left=0.4", "model.memory.2.order is not a table"),
        ("model.memory.2.tempered=-1", "model.memory.2.tempered: got -1"),
        ("model.memory=[{order=2}]", "model.memory.1.order: got 2"),
        ("model.memory=[{order=b}]", "expected a list of terms"),
    ],
)
def test_a_faulty_setting(folder, setting, cause):
    said = complaint(folder, LIST, setting)
    assert said.startswith(f"--set {setting}: ") and cause in said


def test_the_parameters_of_terms_count_as_used(folder):
    head = HEAD.replace('source = "lam*b*w*c"', "")
    problem = read(folder, LIST, "parameters.lam=7", head=head).problem
    assert 7 in problem._model.memory[0].kernel.rates
    with pytest.warns(fcn.AccuracyWarning, match="lam has no effect"):
        read(folder, LIST, "model.memory.2.tempered=1", head=head)


@pytest.mark.serial
def test_the_estimate_grows_with_rates_and_kernels():
    def vectors(**model):
        table = {"model": model, "time": {}, "parameters": {"lam": 2}}
        return Job(table, 1, True, 10**6).bytes() / 8e6

    def tempered(*rates):
        return [{"order": 0.5, "tempered": rate} for rate in rates]

    one = vectors(alpha=0.5)
    assert vectors(memory=[{"order": 1}, *tempered(2, "lam")]) == one
    assert vectors(memory=tempered(0, 1, "lam")) == pytest.approx(one + 2 * VECTORS_PER_RATE)
    assert one < vectors(memory=[{"order": 0.5}, {"exchange": 1}]) < one + 5
    layers = vectors(memory=[{"order": {"a": 0.3, "b": 0.9}}])
    assert one < layers == vectors(memory=[{"order": 1}, {"order": 0.5, "weight": "x"}])


@pytest.mark.serial
def test_a_new_kernel_needs_only_its_file_and_its_export(tmp_path):
    package = shutil.copytree(ROOT / "fcn_fem", tmp_path / "fcn_fem")
    (package / "model" / "pair.py").write_text(
        "from dataclasses import dataclass\n"
        "from fcn_fem.model.memory import MemoryTerm, PowerLaw\n"
        "@dataclass(frozen=True)\n"
        "class Pair(MemoryTerm):\n"
        "    slow: float\n"
        "    ratio: float = 10.0\n"
        "    weight: float = 1.0\n"
        "    def parts(self):\n"
        "        return [PowerLaw(r, 0.0, r) for r in (self.slow, self.slow * self.ratio)]\n"
    )
    exports = package / "__init__.py"
    text = exports.read_text("utf-8")
    exports.write_text(text.replace("_HOMES = {", '_HOMES = {"model.pair": ["Pair"],'))
    memory = 'memory = [{ order = 1 }, { pair = "w", ratio = { left = 2, "*" = "b" } }]'
    (tmp_path / "case.toml").write_text(HEAD + memory)
    out = succeed(tmp_path, "check")  # python -m finds the copy first
    assert "k2 = Pair(slow = w; ratio = 2 in left, b elsewhere)" in out
