"""`fcn-fem converge`: refine a case in time and in space, and measure the errors."""

import argparse
from dataclasses import replace
from pathlib import Path

import fcn_fem as fcn
from fcn_fem.cli.arguments import add_picture_arguments

NAME = "convergence.png"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_picture_arguments(parser, NAME)
    for name, what, default in (("time", "steps", 3), ("space", "cells", 2)):
        parser.add_argument(
            f"--in-{name}",
            type=int,
            default=default,
            metavar="N",
            help=f"how often to halve the {what}: 0, or 2 or more (default: %(default)s)",
        )
    parser.add_argument(
        "--every-level",
        action="store_true",
        help="compare at every level, even if the case has output times",
    )


def run(arguments: argparse.Namespace) -> None:
    from fcn_fem.case.footprint import Job
    from fcn_fem.io.pictures import CONVERGENCE_PICTURE
    from fcn_fem.parallel import on_root

    case = fcn.read_case(arguments.case, arguments.settings)
    job = Job.on(case.problem.domain, case.table)
    # The runs of a study go side by side.
    in_time, in_space = (max(0, min(n, 64)) for n in (arguments.in_time, arguments.in_space))
    finer = [replace(job, stretch=2**n) for n in range(in_time)]
    replace(job, stretch=2**in_time).require_room("lower --in-time", beside=finer)
    finer = [job.refined(n) for n in range(in_space)]
    job.refined(in_space).require_room("use a coarser mesh, or --in-space 0", beside=finer)
    path, comm = Path(arguments.output or case.folder, NAME), case.problem.domain.comm
    on_root(comm, CONVERGENCE_PICTURE.target(path, arguments.overwrite).check_ahead)
    has_times = any(case.times or ()) and not arguments.every_level
    with case.source.locating():
        found = fcn.converge(
            case.problem,
            case.grid,
            case.observe,
            in_time=arguments.in_time,
            in_space=arguments.in_space,
            times=case.times if has_times else None,
            progress=True,
            **case.options,
        )
    print(found, flush=True)
    on_root(comm, lambda: found.plot(path, overwrite=arguments.overwrite))
    print(f"The picture is {path}")
