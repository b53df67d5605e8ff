"""The files of a fit. One rank calls these."""

import csv
import io
import json
import math
import os
import tempfile
from collections.abc import Iterable, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

from fcn_fem.errors import InputError
from fcn_fem.io.files import FileInTheWay, Target, save, writing
from fcn_fem.io.pictures import rendered
from fcn_fem.plotting.fit import fit_figure
from fcn_fem.studies.fitting.result import Fit

NAMES = ("fit.json", "fit_points.csv", "fit.png")


class FitFiles:
    """The folder of a fit. Even an earlier fit gives way only to `overwrite`; `inputs` never do."""

    def __init__(self, folder: Any, overwrite: bool, inputs: Iterable[Any]) -> None:
        if not isinstance(folder, str | os.PathLike):
            raise InputError(f"output: got {folder!r:.80}, expected the path of a folder")
        self.folder, self.overwrite = Path(folder), overwrite
        self.inputs = tuple(source for source in inputs if isinstance(source, str | os.PathLike))

    def check_ahead(self, names: Iterable[str] = NAMES) -> None:
        for name in names:
            self._target(name).check_ahead()

    def write(self, files: Mapping[str, bytes]) -> None:
        try:
            save({self._target(name): content for name, content in files.items()}, InputError)
        except FileInTheWay as error:  # it came during the fit, which must not be lost either
            with writing(self.folder, InputError):
                spare = tempfile.mkdtemp(prefix="fit-", dir=self.folder)
            save({Target(Path(spare, name)): files[name] for name in files}, InputError)
            raise FileInTheWay(f"{error}. This fit is saved in {spare!r}") from None

    def _target(self, name: str) -> Target:
        return Target(self.folder / name, overwrite=self.overwrite, inputs=self.inputs)


def contents(result: Fit, label: str) -> dict[str, bytes]:
    summary = json.dumps(_summary(result, label), indent=2, ensure_ascii=False) + "\n"
    files = summary.encode(), _points(result).encode(), rendered(fit_figure(result, label), "png")
    return dict(zip(NAMES, files, strict=True))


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
        "time_error": _finite(result.time_error),
        "mesh_error": _finite(result.mesh_error),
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


def _finite(values: dict[str, float]) -> dict[str, float | None]:
    return {name: value if math.isfinite(value) else None for name, value in values.items()}
