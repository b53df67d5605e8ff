"""Every example in the manual runs, and every demo.

A page's `python` and `sh` blocks run in order, in an empty folder beside the meshes. `shell` blocks
install or take minutes: `make test-install` and `make test-image` run their like.
"""

import re
import runpy
import shutil
import subprocess
import sys
import tomllib
import warnings
from functools import partial
from pathlib import Path

import pytest

import fcn_fem as fcn
from support.paths import ROOT
from support.processes import ENVIRONMENT, is_picture, succeed

pytestmark = pytest.mark.serial
# Each refines for a minute. The README and the tests of the commands refine the same meshes.
ON_THE_GIVEN_MESH = ("tracer", "fit_tablet", "fisher_front")
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def without_refining(study, *arguments, accuracy=None, **options):
    with warnings.catch_warnings(action="ignore", category=fcn.AccuracyWarning):
        return study(*arguments, **options)


def blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_and_links(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "meshes", tmp_path / "meshes")
    monkeypatch.chdir(tmp_path)
    path = f"{Path(sys.executable).parent}:{ENVIRONMENT['PATH']}"
    for language, code in blocks(page):
        assert language in ("python", "sh", "toml", "shell", "text")
        if language == "python":
            exec(compile(code, page.name, "exec"), {})
        elif language == "toml":
            Path("example.toml").write_text(code)
            fcn.read_case("example.toml")
        elif language == "sh":
            subprocess.run(["sh", "-ec", code], env=ENVIRONMENT | {"PATH": path}, check=True)
    for name, anchor in re.findall(r"\]\(([\w/.-]*)#?([\w-]*)\)", page.read_text("utf-8")):
        target = page.parent / name if name else page
        assert target.exists()
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8").lower(), re.MULTILINE)
            assert anchor in ["-".join(re.findall(r"\w+", title)) for title in titles]


def test_the_diagram_of_the_layers_is_the_import_contract():
    (diagram,) = [code for kind, code in blocks(ROOT / "docs/architecture.md") if kind == "text"]
    contracts = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["tool"]["importlinter"]
    drawn = [line[2:].split("  ")[0] for line in diagram.splitlines()]
    assert drawn == contracts["contracts"][0]["layers"]


def test_the_api_page_names_everything():
    quoted = re.findall(r"`(\w+)`", (ROOT / "docs" / "api.md").read_text("utf-8"))
    assert set(fcn.__all__) <= set(quoted)


def test_the_square_demo_speaks_once_on_two_ranks(tmp_path):
    out = succeed(tmp_path, command=[sys.executable, ROOT / "demos" / "square2d.py"], ranks=2)
    (error,) = re.findall(r"exact solution: (\S+) at most", out)
    assert float(error) < 2e-4 and (tmp_path / "results/square2d/fields.xdmf").exists()


@pytest.mark.parametrize(
    ("name", "picture", "words"),
    [
        ("slab1d", "overview", "Uptake"),
        ("tablet3d", "overview", "Released after 24 h"),
        ("tracer", "breakthrough", "ordinary dispersion"),
        ("column", "tails", "Exchange: peak"),
        ("fisher_front", "overview", "Occupied"),
        ("turing", "overview", "The activator peaks at 4."),
        ("binding", "overview", "after 24 h: 85."),
        ("fit_tablet", "fit", "support a fractional model"),
        ("paper_tables", "tables", "2.78e-04   2.2177e-04  2.21"),
        ("open_questions", "open_questions", "III"),
    ],
)
def test_demos(tmp_path, monkeypatch, capsys, name, picture, words):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [name, "64"])
    for study in ("solve", "fit") if name in ON_THE_GIVEN_MESH else ():
        monkeypatch.setattr(fcn, study, partial(without_refining, getattr(fcn, study)))
    runpy.run_path(ROOT / "demos" / f"{name}.py", run_name="__main__")
    assert words in capsys.readouterr().out
    assert is_picture(tmp_path / "results" / name / f"{picture}.png")
