"""`fcn-fem init`: write an example case, or a case for a mesh file."""

import argparse
import os
import shlex
from pathlib import Path

from fcn_fem.case.example import BOX, TEMPLATE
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
    entries = BOX
    if meshes:  # only a mesh needs DOLFINx
        from fcn_fem.case.for_mesh import entries_for

        entries = entries_for(meshes[0], path.parent)
    text = TEMPLATE.format(**entries)
    target = Target(path, overwrite=arguments.overwrite)
    on_root(MPI.COMM_WORLD, lambda: save({target: text.encode()}, InputError))
    print(f"Wrote {path}. Edit it, or solve it as it is: fcn-fem run {shlex.quote(str(path))}")
