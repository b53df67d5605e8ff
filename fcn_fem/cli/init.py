"""`fcn-fem init`: write an example case, or a case for a mesh file."""

import argparse
import os
import shlex
from pathlib import Path
from typing import Any

import fcn_fem as fcn
from fcn_fem.case.example import BOX, TEMPLATE
from fcn_fem.case.writing import line
from fcn_fem.cli.arguments import DEFAULT_CASE
from fcn_fem.errors import InputError
from fcn_fem.io.files import Target, save


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "files",
        nargs="*",
        metavar="FILE",
        help=f"a mesh file, and the .toml file or the folder to write to (default: {DEFAULT_CASE})",
    )
    parser.add_argument("--overwrite", action="store_true", help="replace the case if it exists")


def run(arguments: argparse.Namespace) -> None:
    from mpi4py import MPI

    from fcn_fem.parallel import on_root

    def sort_out() -> tuple[Path, list[Path]]:
        files = [Path(name) for name in arguments.files]
        cases = [f for f in files if f.suffix.lower() in (".toml", "") or os.path.isdir(f)]
        if len(cases) > 1 or len(files) - len(cases) > 1:
            raise InputError(f"got {arguments.files}, expected at most one mesh and one case")
        path = cases[0] if cases else Path(DEFAULT_CASE)
        path = path if path.suffix.lower() == ".toml" else path / DEFAULT_CASE
        Target(path, overwrite=arguments.overwrite).check_ahead()
        return path, [f for f in files if f not in cases]

    path, meshes = on_root(MPI.COMM_WORLD, sort_out)
    text = TEMPLATE.format(**(_for_mesh(meshes[0], path.parent) if meshes else BOX))
    target = Target(path, overwrite=arguments.overwrite)
    on_root(MPI.COMM_WORLD, lambda: save({target: text.encode()}, InputError))
    print(f"Wrote {path}. Edit it, or solve it as it is: fcn-fem run {shlex.quote(str(path))}")


def _for_mesh(mesh: Path, home: Path) -> dict[str, str]:
    """A full body that empties through its boundaries, visibly within the time of the case."""
    from fcn_fem.case.survey import Survey

    survey = Survey(fcn.Problem(fcn.read_mesh(mesh), 1.0, boundary={}))
    file = os.path.relpath(mesh.parent.resolve() / mesh.name, home.resolve())
    regions = [group.label for group in survey.domain.regions]
    boundaries, open_ones = _boundaries(survey)
    observables = [
        *(line(f"mean in {name}", {"mean": name}) for name in dict.fromkeys(regions)),
        *(line(f"flux through {name}", {"flux": name}) for name in open_ones),
    ]
    return {
        "mesh": line("file", file) + "\n# scale = 1e-3           # from mm to m",
        "diffusivity": f"{(survey.space.high - survey.space.low).min() ** 2 / 50:.1g}",
        "materials": _materials(survey.domain, regions),
        "initial": "1",
        "boundaries": "\n".join(boundaries),
        "observables": "\n".join(observables or ["outflow = { flux = true }"]),
    }


def _materials(domain: Any, regions: list[str]) -> str:
    from fcn_fem.model.regions import cells_by_region

    for names in (regions, [*regions, "*"]) if regions else ():
        try:
            cells_by_region(domain, "diffusivity", names)
        except InputError:  # some cells are in no region, or in two
            continue
        return line("diffusivity", dict.fromkeys(names, "D"))
    remark = f"or by region, but these overlap: {regions}" if regions else "the mesh has no regions"
    return f'diffusivity = "D"        # {remark}'


def _boundaries(survey: Any) -> tuple[list[str], list[str]]:
    """A line for each boundary, and the names of those that can all be held at zero."""
    lines, held, dimension = [], [], survey.dimension - 1
    taken = survey.boundary.exterior & False
    for group in survey.domain.boundaries:
        facets, text = survey.facets(group), line(group.label, {"value": 0})
        if survey.count(dimension, survey.boundary.interior(facets)):
            text = f"# {text}  # it lies inside the body"
        elif survey.count(dimension, facets & taken) or group.label in held:
            text = f"# {text}  # it overlaps a part above"
        elif survey.count(dimension, facets):
            taken |= facets
            held.append(group.label)
        lines.append(text)
    return lines if held else [*lines, line("*", {"value": 0})], held
