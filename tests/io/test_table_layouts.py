"""Tables with several blocks, headers of several rows, and per cent cells.

Each is drawn with `|` between cells and `/` between rows, and read as text and as a workbook.
"""

import re

import openpyxl
import pytest

import fcn_fem as fcn
from fcn_fem.studies.fitting.measurements import read_measurements

pytestmark = pytest.mark.serial
# The points as (observable, time, value) and perhaps a deviation.
ONE = [("out", 1, 0.25), ("out", 2, 0.5)]
BOTH = [*ONE, ("mass", 3, 7), ("mass", 4, 6)]
TWICE = [("out", 1, 0.25), ("out", 1, 0.35), ("out", 2, 0.5), ("out", 2, 0.6)]
SPREAD = [("out", 1, 0.25, 0.01), ("out", 2, 0.5, 0.02)]
PER_CENT = [("out", 1, 25), ("out", 2, 50)]
PAIRS = "1|0.25|0.35 / 2|0.5|0.6"
MEANS = "1|0.25|0.01 / 2|0.5|0.02"


def as_text(path, rows):
    width = max(map(len, rows))
    lines = (",".join(row + [""] * (width - len(row))) for row in rows)
    (path := path / "data.csv").write_text("\n".join(lines), "utf-8")
    return path


def as_workbook(path, rows):
    book = openpyxl.Workbook()
    for i, row in enumerate(rows, 1):
        for j, text in enumerate(row, 1):
            cell = book.active.cell(i, j, text or None)
            if re.fullmatch(r"[\d.]+%", text):
                cell.value, cell.number_format = float(text[:-1]) / 100, "0%"
            elif re.fullmatch(r"[\d.]+", text):
                cell.value = float(text)
    book.save(path := path / "data.xlsx")
    return path


@pytest.fixture(params=[as_text, as_workbook])
def read(request, tmp_path):
    def reader(drawing):
        rows = [row.strip().split("|") for row in drawing.split(" /")]
        return read_measurements(request.param(tmp_path, rows), ["out", "mass"])

    return reader


def points(data):
    found = zip(data.names.tolist(), data.times, data.values, data.deviations, strict=True)
    return [point if point[3] > 0 else point[:3] for point in found]


@pytest.mark.parametrize(
    ("drawing", "expected"),
    [
        # One block below another
        ("t|out / 1|0.25 / 2|0.5 / / t|mass / 3|7 / 4|6", BOTH),
        ("t|out / 1|0.25 / Page 2 / Out|Time / 0.5|2", ONE),
        ("t (h)|out / 1|0.25 / time [hours]|out / 2|0.5", ONE),
        ("t|out / h|- / 1|0.25 / t|out / 2|0.5", ONE),
        ("t|out / h|- / 1|0.25 / t|out / h|- / 2|0.5", ONE),
        ("t|out / 1|0.25 / 2|0.5 / ||t|mass / ||3|7 / ||4|6", BOTH),
        ("# t|out / 1|0.25 / 2|0.5 / # t|mass / 3|7 / 4|6", BOTH),
        ("t|out / #by hand|twice / 1|0.25 / # time|out|and mass were checked / 2|0.5", ONE),
        ("Times in hours / t|out / 1|0.25 / Sample(s) in second bath / t|out / 2|0.5", ONE),
        ("t（h）|out / 1|0.25 / t (h)|out / 2|0.5", ONE),
        # Side by side
        ("t|out||t|mass / 1|0.25||3|7 / 2|0.5||4|6", BOTH),
        ("t|out|Time|mass / 1|0.25|3|7 / 2|0.5|4|6", BOTH),
        ("Time|out|t|mass / 1|0.25|3|7 / 2|0.5|4|6", BOTH),
        ("out|t|mass|t / 0.25|1|7|3 / 0.5|2|6|4", BOTH),
        ("t|out / 1|0.25||t|mass / 2|0.5||3|7 / |||4|6", BOTH),
        ("A||B / t|out|t|out / 1|0.25|2|0.6 / 2|0.5|1|0.35", TWICE),
        # Headers of several rows
        (f"t|out / |rep 1|rep 2 / {PAIRS}", TWICE),
        (f"t|out / |1|2 / {PAIRS}", TWICE),
        (f"t|out|Unnamed: 2 / |V1|V2 / {PAIRS}", TWICE),
        (f"t|out / |C|D / {PAIRS}", TWICE),
        ("t|out / |mean|min|max / 1|0.25|0.2|0.3 / 2|0.5|0.4|0.6", ONE),
        (f"t|out|out / h|A|B / {PAIRS}", TWICE),
        (f"|out / t|Gel 1|Gel 2 / {PAIRS}", TWICE),
        (f"t|out / |#1|#2 / h|mg|mg / {PAIRS}", TWICE),
        ("t|out / |R1|R2|mean|SD / 1|0.25|0.35|0.3|0.07 / 2|0.5|0.6|0.55|0.07", TWICE),
        (f"t|out / |Mean|S.D. / {MEANS}", SPREAD),
        (f"|out|out / |mean|std / t / {MEANS}", SPREAD),
        (f"t|out|out / h||SD / {MEANS}", SPREAD),
        ("t|out / |n|SD|average / 1|3|0.01|0.25 / 2|3|0.02|0.5", SPREAD),
        (
            "t|out||mass / |mean|sd|mean|sd / 1|0.25|0.01|7|0.3 / 2|0.5|0.02",
            [*SPREAD, ("mass", 1, 7, 0.3)],
        ),
        ("t|out|sd|mass|sd / 1|0.25|0.01|7|0.3 / 2|0.5|0.02", [*SPREAD, ("mass", 1, 7, 0.3)]),
        # Per cent
        ("t|out / 1|25% / 2|50%", ONE),
        ("t|out (%) / 1|25% / 2|50%", PER_CENT),
        ("t|% out / 1|25% / 2|50", PER_CENT),
        ("t|out / h|% / 1|25% / 2|50%", PER_CENT),
        ("t|out|sd / 1|25%|1% / 2|50%|2%", SPREAD),
        ("t|out [%]|sd / 1|25|1% / 2|50|2%", [("out", 1, 25, 1), ("out", 2, 50, 2)]),
    ],
)
def test_a_clear_layout_gives_every_point(read, drawing, expected):
    assert points(read(drawing)) == expected


@pytest.mark.parametrize(
    ("drawing", "note"),
    [
        ("t|out / 1|0.25 / 2|0.5 / t|pH / 1|7", "row 4, 't, pH'"),
        ("t|out / 1|0.25 / 2|0.5 / Mean|0.375 / SD|0.18 / n|2", "Row 6, 'n', is a summary"),
        ("t|out / 1|0.25 / Second day / 2|0.5", "Row 3, 'Second day'"),
        ("t|out / 1|0.25 / #1.5|0.9 / 2|0.5", "Row 3, '#1.5'"),
        ("t|out||||remarks / 1|0.25||slope|0.25 / 2|0.5", "Column 5 has no title"),
        ("rpm|bath / 50|37 / t|out / 1|0.25 / 2|0.5", "above the header, from row 2"),
    ],
)
def test_numbers_that_are_not_fitted_are_noted(read, drawing, note):
    data = read(drawing)
    assert points(data) == ONE and note in " ".join(data.notes)


def test_a_plain_table_needs_no_note(read):
    assert (
        read("Batch 7 / |t|out / |NA|NA / 0|1|0.25 / |t|out / 0|2|0.5 / Signed|J. Doe").notes == []
    )


@pytest.mark.parametrize(
    ("drawing", "cause"),
    [
        ("t (h)|out / 1|0.25 / t (min)|out / 6|0.1", "row 3: 't' is in min, but in row 1 .* in h"),
        ("t|out / h|mg / 1|2 / t|out / h|g / 2|0.1", "row 4: 'out' is in g"),
        ("t|out||t|out (%) / 1|0.25||2|50", "row 1: 'out' is in %.*without a unit"),
        ("Times in hours / t|out / 1|0.2 / Times in days / t|out / 1|0.9", "row 5: 't' is in d"),
        ("t|out / h|- / 1|0.25 / min|- / 6|0.1", "row 4: got 'min -' between rows"),
        ("t|out / 1|0.25 / |mass / 1|7", "row 3: got 'mass' between rows"),
        ("t|out / 1|0.25 / Mass left / 1|7", "row 3: got 'Mass left' between rows"),
        ("t|out / 1|0.25 / Zeit|Masse / 1|7", "row 3: got 'Zeit Masse' between rows"),
        ("t|out / 1|0.25 / t|masss / 1|7", "row 3: .*did you mean 'mass'"),
        ("t (h)|out / min|- / 1|0.25", "row 1: .* in h and in min"),
        ("1|0.25 / t|out / 2|0.5", "row 1: got numbers above the first header"),
        ("Zeit|mass / 3|7 / 4|6 / t|out / 2|0.5", "row 2: got numbers above the first header"),
        ("t|out / 1|0.25 / In per cent / 2|50", "row 3: got 'In per cent' between rows"),
        ("h|- / t|out / 1|0.25 / min|- / t|out / 6|0.1", "row 5: 't' is in min"),
        ("t|out|t|out / 1|0.25|1|0.3 / t|mass|2|0.6 / 1|7", "row 3: a header shares its row"),
        ("t|out||mass|T / 1|0.25||7|37", "row 1: .*'T' may be a second time"),
        ("t|out|mass / |1|2 / 1|0.25|7", "row 2: .*no time"),
        ("t|out / 1|0.25 / 2 h|<0.5 / t|mass / 3|7", "row 3, column 't'"),
        ("t|out|t2|mass / 1|0.25|3|7", "row 1: the column 't2' may be the time"),
        ("t (h)|t (min)|out / 1|60|0.25", "row 1: .*both for the time"),
        (f"t|out / {PAIRS}", "row 2: .* title"),
        ("t||out / 1|0.35|0.25", "row 2: got '0.35' in column 2, which has no title"),
        (f"t||out / |rep 1|rep 2 / {PAIRS}", "row 1: the column 'rep 1' has no title"),
        (f"t|out / |pH 1|pH 2 / {PAIRS}", "row 1: 'out' spans the columns 'pH 1', 'pH 2'"),
        (f"t|out / |coated|plain / {PAIRS}", "row 1: 'out' spans"),
        (f"t|out / |rep 1 (mg)|rep 2 (g) / {PAIRS}", "row 1: .* in mg and in g"),
        (f"t|out (mg)|sd (µg) / {MEANS}", "row 1: 'sd \\(µg\\)' is in µg"),
        ("t|out|remark / 1|0.25 / 2|0.5 / 1.5|0.375|mean", "row 4: it is labelled 'mean'"),
        ("t|out / 1|0.25 / #REF!|#REF!", "row 3, column 't'"),
        ("t|out / 1|25% / 2|50", "row 3, column 'out': got '50'.*per cent sign"),
        ("t|out (%) / 1|25% / 2|0.5", "row 3, column 'out \\(%\\)': got '0.5'"),
        ("t|out|sd / 1|25%|1 / 2|50%|2", "row 3, column 'sd'"),
        ("t|out|sd / 1|0.25|5%", "row 2, column 'sd'.*share of its value"),
    ],
)
def test_a_doubtful_layout_is_refused_with_its_row(read, drawing, cause):
    with pytest.raises(fcn.InputError, match=cause):
        read(drawing)


def test_merged_cells_and_a_sign_that_is_only_printed(tmp_path):
    book = openpyxl.Workbook()
    sheet = book.active
    for row in [["t", "out (%)"], [None, "mean", "SD"], [1, 0.125, 1.5], [2, 0.07, 2]]:
        sheet.append(row)
    sheet.merge_cells("A1:A2")
    sheet.merge_cells("B1:C1")
    for row in "34":
        sheet[f"B{row}"].number_format, sheet[f"C{row}"].number_format = "0%", '0.0"%"'
    book.save(path := tmp_path / "data.xlsx")
    assert points(read_measurements(path, ["out"])) == [("out", 1, 12.5, 1.5), ("out", 2, 7, 2)]
    sheet["B1"] = "out"
    book.save(path)
    with pytest.raises(fcn.InputError, match=r"row 3, column 'out SD'.*only prints the sign"):
        read_measurements(path, ["out"])


@pytest.mark.parametrize(
    ("text", "row"), [("t,out\n1,0.25\nt;out\n2;0.5\n", 2), ("t;out\n1;0.25\n2,0.5\n", 3)]
)
def test_rows_with_another_delimiter_are_not_skipped(tmp_path, text, row):
    (tmp_path / "data.csv").write_text(text)
    with pytest.raises(fcn.InputError, match=f"row {row}"):
        read_measurements(tmp_path / "data.csv", ["out"])
