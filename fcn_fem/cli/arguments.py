"""The parts of the command line that the commands share."""

import argparse
import json
import re
from typing import Any, NoReturn

from fcn_fem.errors import InputError

DEFAULT_CASE = "case.toml"
PETSC_OPTION = re.compile(r"-([a-z][a-z0-9]*_\w+)(?:=(.*))?")
NOT_A_VALUE = re.compile(r"-[-a-zA-Z].*|.*\.toml")


class Parser(argparse.ArgumentParser):
    """Raises its complaints, so that one rank alone prints them."""

    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


def add_case_arguments(parser: argparse.ArgumentParser, output: str | None = None) -> None:
    """Add `case` and `settings`, for `read_case`, and `--output` if there is help text for it."""
    parser.add_argument(
        "case", nargs="?", default=DEFAULT_CASE, metavar="CASE", help="default: %(default)s"
    )
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        dest="settings",
        metavar="KEY=VALUE",
        help="override a key of the case, as in time.steps=400; may be repeated",
    )
    if output is not None:
        parser.add_argument("--output", metavar="DIR", help=output)
    parser.epilog = "PETSc options, such as -pc_type gamg, go to the linear solver."


def add_picture_arguments(parser: argparse.ArgumentParser, name: str) -> None:
    """The arguments of a command that draws the picture `name` for a case."""
    add_case_arguments(parser, output=f"the folder for {name}, in place of the case's own")
    parser.add_argument(
        "--overwrite", action="store_true", help=f"replace {name} even if it is not this command's"
    )


def with_petsc_settings(words: list[str]) -> list[str]:
    """The command line with each PETSc option, as in -pc_type lu, written as a `--set`."""
    kept, settings, waiting = [], [], words[::-1]
    while waiting:
        word = waiting.pop()
        if not (option := PETSC_OPTION.fullmatch(word)):
            kept.append(word)
            continue
        name, value = option.groups()
        if value is None and waiting and not NOT_A_VALUE.fullmatch(waiting[-1]):
            value = waiting.pop()
        settings += ["--set", f"solver.petsc_options.{name}={json.dumps(value or True)}"]
    return kept + settings
