"""Tables as laboratories save them."""

import numpy as np
import openpyxl
import pytest

import fcn_fem as fcn
from fcn_fem.studies.fitting.measurements import read_measurements

pytestmark = pytest.mark.serial
NAMES = ["released", "débit"]
CLEAN = "t,released,released_sd,débit\n0.5,0.125,0.01,2.5\n1,0.25,0.02,\n1250.5,0.875,0.03,-0.001\n"
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


def read(folder, content):
    (folder / "data.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return read_measurements(folder / "data.csv", NAMES)


def assert_clean(data):
    assert data.names.tolist() == ["released"] * 3 + ["débit"] * 2
    assert data.times.tolist() == [0.5, 1, 1250.5, 0.5, 1250.5]
    assert data.values == pytest.approx([0.125, 0.25, 0.875, 2.5, -0.001], rel=1e-15)
    assert data.deviations == pytest.approx([0.01, 0.02, 0.03, np.nan, np.nan], nan_ok=True)


SAVED = {
    "clean": CLEAN,
    "semicolons and decimal commas": SEMICOLONS,
    "tabs and decimal commas": SEMICOLONS.replace(";", "\t"),
    "spaces": CLEAN.replace(",\n", ",NA\n").replace(",", "   "),
    "byte-order mark": CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
    "UTF-16": SEMICOLONS.encode("utf-16"),
    "Windows-1252": ("37 °C – bath\n" + SEMICOLONS).encode("cp1252"),
    "title and blank rows": "Dissolution, batch 7\n\n" + CLEAN.replace("\n", "\n\n,,,\n"),
    "units": CLEAN.replace("t,released,", "t [h],released (-),").replace("bit", "bit (mg/h)"),
    "a row of units": CLEAN.replace("bit\n", "bit\nh,-,-,mg/h\n"),
    "letter case": CLEAN.replace("t,released,released_sd,débit", "Time,RELEASED,SD,Débit"),
    "NA": CLEAN.replace(",\n", ",NA\n") + "7,n/a,,#N/A\n",
    "unsorted": "\n".join(CLEAN.splitlines()[i] for i in (0, 3, 1, 2)),
    "quoted decimal commas": '"' + SEMICOLONS.replace(";", '","').replace("\n", '"\n"')[:-1],
    "thousands": SEMICOLONS.replace("1250", "1.250"),
    "per cent": CLEAN.replace("0.125", "12.5%"),
    "an index column": "".join(f"{i or ''},{row}\n" for i, row in enumerate(CLEAN.splitlines())),
}


@pytest.mark.parametrize("form", SAVED)
def test_every_form_reads_as_the_clean_one(tmp_path, form):
    assert_clean(read(tmp_path, SAVED[form]))


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the batch"])
    sheet = book.create_sheet("Data")
    for row in [
        ["Dissolution"],
        [],
        ["t (h)", "Released", "sd", "débit"],
        [0.5, 0.125, 0.01, "2,5"],
        [1, 0.25, 0.02, None],
        [1250.5, 0.875, 0.03, -0.001],
    ]:
        sheet.append(row)
    book.save(tmp_path / "data.xlsx")
    assert_clean(read_measurements(tmp_path / "data.xlsx", NAMES))
    sheet["B5"] = "=B4*2"
    book.save(tmp_path / "data.xlsx")
    with pytest.raises(fcn.InputError, match=r"row 5.*no saved value"):
        read_measurements(tmp_path / "data.xlsx", NAMES)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("t,released\n1,0,25\n2,0,5\n", "row 2: got 3 cells.*decimal commas"),
        ("t;released\n1;1,250\n2;2,500\n", "row 2.*may mean 1.25 or 1250"),
        ("t,released\n1,0.2\n2,<0.1\n", "row 3, column 'released': got '<0.1'"),
        ("t,released\n1,0.2\n,0.3\n", "row 3.*no time"),
        ("t,released\n-1,0.2\n", "row 2.*negative time"),
        ("t,released,sd\n1,0.2,0\n", "row 2.*above 0"),
        ("t,relaesed\n1,0.2\n", "row 1.*did you mean 'released'"),
        ("t,released,Released\n1,0.2,0.3\n", "row 1.*both for 'released'"),
        ("t,released\n1,0.1\n#DIV/0!,0.2\n", "row 3, column 't': got '#DIV/0!'"),
        ("t,released\n12:30,0.2\n", "row 2, column 't'"),
        ("1,0.2\n2,0.3\n", "expected a header"),
        ("", "empty"),
        (b"PK\x03\x04 cut short", "not a readable workbook"),
    ],
)
def test_a_doubtful_table_is_refused_with_its_row(tmp_path, content, cause):
    with pytest.raises(fcn.InputError, match=cause):
        read(tmp_path, content)
