"""One suite for any number of ranks."""

import gc
import io
import shutil
import sys
import tempfile
from pathlib import Path

from mpi4py import MPI

import hypothesis
import pytest

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("seeded")
COMM = MPI.COMM_WORLD


def pytest_addoption(parser):
    parser.addoption("--cases", type=int, default=24, help="how many test_properties.py draws")


@pytest.hookimpl(trylast=True)
def pytest_configure(config):
    if COMM.rank > 0:  # one report; the other ranks speak only when they fail
        config.get_terminal_writer()._file = io.StringIO()


def pytest_runtest_logreport(report):
    if report.failed and COMM.size > 1:
        # Said at once, because the other ranks may now wait for this one until the timeout.
        print(f"\nrank {COMM.rank}: {report.nodeid}\n{report.longreprtext}", file=sys.__stderr__)


def pytest_collection_modifyitems(config, items):
    if COMM.size > 1:
        config.hook.pytest_deselected(items=[i for i in items if i.get_closest_marker("serial")])
        items[:] = [item for item in items if not item.get_closest_marker("serial")]
    gc.freeze()  # the collection after each test need not walk the imported modules


@pytest.fixture(autouse=True)
def collect_together():
    """PETSc and MPI objects must be freed in step on all ranks."""
    yield
    if COMM.size > 1:
        from petsc4py import PETSc

        gc.collect()
        PETSc.garbage_cleanup(COMM)
        COMM.barrier()


@pytest.fixture
def folder():
    """An empty folder that all ranks share."""
    path = Path(COMM.bcast(tempfile.mkdtemp() if COMM.rank == 0 else None))
    yield path
    COMM.barrier()
    if COMM.rank == 0:
        shutil.rmtree(path)
