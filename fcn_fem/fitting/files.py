"""The files of a fit. One rank calls these."""

import csv
import io
import json
import math
import os
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

from fcn_fem.errors import InputError
from fcn_fem.fitting.plot import picture
from fcn_fem.fitting.result import Fit

NAMES = ("fit.json", "fit_points.csv", "fit.png")


def check(folder: Any, overwrite: bool, source: Any, names: tuple[str, ...] = NAMES) -> None:
    """Fail before the work, if the files could not be written or would replace others."""
    if not isinstance(folder, str | os.PathLike):
        raise InputError(f"output: got {folder!r:.80}, expected the path of a folder")
    with _writing(folder):
        for path in filter(Path.exists, (Path(folder, name) for name in names)):
            if isinstance(source, str | os.PathLike) and path.samefile(source):
                raise InputError(f"output: {str(path)!r} is the input; choose another folder")
            if not overwrite:
                raise InputError(
                    f"output: {str(path)!r} exists; choose another folder, or replace the "
                    "earlier fit with --overwrite (overwrite=True in Python)"
                )
        nearest = next(filter(Path.exists, [Path(folder), *Path(folder).absolute().parents]))
        tempfile.TemporaryFile(dir=nearest).close()


def write(folder: Any, result: Fit, label: str) -> None:
    summary = json.dumps(_summary(result, label), indent=2, ensure_ascii=False) + "\n"
    contents = summary.encode(), _points(result).encode(), picture(result, label)
    save(folder, dict(zip(NAMES, contents, strict=True)))


def save(folder: Any, contents: Mapping[str, bytes]) -> None:
    """Earlier files are replaced only once all the new ones are whole."""
    with _writing(folder):
        Path(folder).mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder, prefix=".fit") as draft:
            for name, content in contents.items():
                Path(draft, name).write_bytes(content)
            for name in contents:
                Path(draft, name).replace(Path(folder, name))


@contextmanager
def _writing(folder: Any) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = error.strerror or error
        raise InputError(f"output: cannot write in {os.fspath(folder)!r}: {cause}") from None


def _summary(result: Fit, label: str) -> dict[str, Any]:
    classical = result.classical
    return {
        "data": label,
        "converged": result.converged,
        "warnings": result.warnings,
        "notes": result.notes,
        "parameters": {name: asdict(estimate) for name, estimate in result.parameters.items()},
        "correlations": result.correlations,
        "residual": asdict(result.residual),
        "classical": classical
        and {key: value for key, value in asdict(classical).items() if key != "curves"},
        "time_error": {k: v if math.isfinite(v) else None for k, v in result.time_error.items()},
        "steps": len(result.curves.times) - 1,
        "runs": result.runs,
    }


def _points(result: Fit) -> str:
    data, fitted = result.data, result.curves.predicted
    columns = {
        "observable": data.names,
        "t": data.times,
        "measured": data.values,
        "sd": ["" if math.isnan(deviation) else deviation for deviation in data.deviations],
        "fitted": fitted,
        "residual": data.values - fitted,
    }
    if result.classical:
        columns["classical"] = result.classical.curves.predicted
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([columns, *zip(*columns.values(), strict=True)])
    return text.getvalue()
