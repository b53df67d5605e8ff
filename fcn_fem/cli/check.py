"""`fcn-fem check`: validate and describe a case or a mesh file, without solving."""

import argparse
from pathlib import Path

import fcn_fem as fcn
from fcn_fem.cli.arguments import add_case_arguments
from fcn_fem.errors import InputError, noting_warnings


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_case_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    from fcn_fem.case.description import describe_case, describe_mesh
    from fcn_fem.mesh.reading import READERS

    is_mesh = Path(arguments.case).suffix.lower() in READERS
    if is_mesh and arguments.settings:
        raise InputError("--set changes a case, and a mesh file has no keys")
    doubts: list[str] = []
    with noting_warnings(doubts):
        if is_mesh:
            paragraphs = describe_mesh(arguments.case)
        else:
            paragraphs = describe_case(fcn.read_case(arguments.case, arguments.settings))
    if doubts:  # again at the end, where the reader looks for the verdict
        verdict = f"{arguments.case} can be used, but may give wrong results:"
        paragraphs.append([verdict, *(f"  warning: {doubt}" for doubt in doubts)])
    elif not is_mesh:
        paragraphs.append([f"{arguments.case} is valid."])
    print("\n\n".join("\n".join(lines) for lines in paragraphs))
