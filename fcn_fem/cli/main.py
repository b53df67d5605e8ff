"""The entry point: it picks the command, and turns whatever ends it into a message and a status."""

import argparse
import importlib
import io
import os
import signal
import sys
import traceback
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, redirect_stdout
from typing import Any

from fcn_fem import __version__
from fcn_fem.cli.arguments import Parser, with_petsc_settings
from fcn_fem.errors import AccuracyWarning, InputError, SolverError, unknown
from fcn_fem.requirements import require_dolfinx

# Each is a module of this package with `add_arguments(parser)` and `run(arguments)`.
COMMANDS = {
    "init": "write an example case, or a case for a mesh file",
    "check": "validate and describe a case or a mesh file, without solving",
    "run": "solve a case and write its results",
    "converge": "refine a case in time and in space, and measure the errors",
    "analyse": "test a case's time grid against the theory of the scheme",
    "fit": "fit a case's parameters to measured data",
}
FAILED, BAD_INPUT, SIGNALLED = 1, 2, 128


def main(words: Sequence[str] | None = None) -> int:
    """Run a command line, and return its exit status. Only rank 0 prints. Collective."""
    world = _world()
    speaks = world is None or world.rank == 0
    status, message, is_shared = 0, "", True
    try:
        with _plain_output(speaks):
            status = _dispatch(list(sys.argv[1:] if words is None else words))
    except InputError as error:
        status, message = BAD_INPUT, f"error: {error}"
    except SolverError as error:
        status, message = FAILED, f"the solver failed: {error}"
    except ImportError as error:
        status, message = FAILED, f"error: {_advice(error)}"
    except KeyboardInterrupt as error:
        number = getattr(error, "signal", signal.SIGINT)
        status, is_shared = SIGNALLED + number, hasattr(error, "signal")
        message = f"interrupted: {str(error) or signal.Signals(number).name}"
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        status, is_shared = SIGNALLED + signal.SIGPIPE, False
    except (OSError, MemoryError) as error:
        status, message, is_shared = FAILED, f"error: {str(error) or 'out of memory'}", False
    except Exception:
        status, message, is_shared = FAILED, f"internal error\n{traceback.format_exc()}", False
    if message and (speaks or not is_shared):
        print(f"fcn-fem: {message}", file=sys.stderr, flush=True)
    if status and world is not None and world.size > 1:
        if not is_shared:  # the other ranks may be waiting for this one
            world.Abort(status)
        world.barrier()  # a launcher may kill rank 0 as soon as another rank exits
    return status


def _dispatch(words: list[str]) -> int:
    parser = Parser(prog="fcn-fem", description="Solve time-fractional diffusion from a case file.")
    parser.add_argument("--version", action="version", version=f"fcn-fem {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    parsers = {
        name: commands.add_parser(name, help=summary, description=f"{summary.capitalize()}.")
        for name, summary in COMMANDS.items()
    }
    if words and not words[0].startswith("-"):
        if words[0] not in COMMANDS:
            raise unknown("command", words[0], COMMANDS)
        # Only the chosen command is loaded, so that the help needs no DOLFINx.
        command = importlib.import_module(f"{__package__}.{words[0]}")
        command.add_arguments(parsers[words[0]])
    try:
        arguments: argparse.Namespace = parser.parse_args(with_petsc_settings(words or ["--help"]))
    except SystemExit:  # after the help or the version
        return 0
    status = command.run(arguments)
    sys.stdout.flush()
    return status or 0


def _world() -> Any:
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError):
        return None
    return MPI.COMM_WORLD


def _advice(error: ImportError) -> ImportError:
    """How to get DOLFINx, if that is what is missing."""
    try:
        require_dolfinx()
    except ImportError as advice:
        return advice
    return error


@contextmanager
def _plain_output(speaks: bool) -> Iterator[None]:
    """Print from one rank, in any encoding, and show each warning once, as a line."""
    shown = set()

    def show(message: Any, *_: Any, **__: Any) -> None:
        if speaks and str(message) not in shown:
            shown.add(str(message))
            print(f"fcn-fem: warning: {message}", file=sys.stderr, flush=True)

    with ExitStack() as stack:
        if not speaks:
            stack.enter_context(redirect_stdout(stack.enter_context(open(os.devnull, "w"))))
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="backslashreplace")
        stack.enter_context(warnings.catch_warnings(action="always", category=AccuracyWarning))
        warnings.showwarning = show
        yield
