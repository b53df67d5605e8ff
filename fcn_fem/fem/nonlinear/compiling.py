"""Compiling C with CFFI, into the cache that DOLFINx keeps its forms in."""

import hashlib
import importlib.util
import os
import sysconfig
import tempfile
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx.jit

from fcn_fem.errors import InputError
from fcn_fem.parallel import together
from fcn_fem.requirements import missing_compiler

FLAGS = ["-O3", "-g0", "-fno-math-errno", "-fno-trapping-math"]
_modules: dict[str, Any] = {}


def compiled_module(comm: MPI.Comm, signature: str, source: str) -> Any:
    """With CFFI's `ffi`, and a `lib` that has the function of that `signature`. Collective."""
    name = "fcn_law_" + hashlib.sha1(f"{FLAGS}{source}".encode()).hexdigest()
    cache = Path(dolfinx.jit.get_options()["cache_dir"])
    path = cache / (name + sysconfig.get_config_var("EXT_SUFFIX"))
    # Rank 0 first. The others compile only if they do not share its disk.
    for is_my_turn in (comm.rank == 0, comm.rank > 0):
        with together(comm):
            if is_my_turn and name not in _modules:
                _modules[name] = _loaded(name, path) or _built(name, path, signature, source)
    return _modules[name]


def _loaded(name: str, path: Path) -> Any:
    spec = importlib.util.spec_from_file_location(name, path)
    try:
        return importlib.util.module_from_spec(spec) if spec else None
    except ImportError:  # it is not there, or damaged
        return None


def _built(name: str, path: Path, signature: str, source: str) -> Any:
    """The file appears whole or not at all, so runs need no lock and a kill leaves none."""
    import cffi

    builder = cffi.FFI()
    builder.cdef(f"{signature};")
    builder.set_source(name, source, extra_compile_args=FLAGS, libraries=["m"])
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        try:
            os.replace(builder.compile(folder), path)
        except cffi.VerificationError as error:
            raise InputError(missing_compiler() or f"the C compiler failed: {error}") from error
    if (module := _loaded(name, path)) is None:
        raise InputError(f"{str(path)!r} was compiled, but cannot be loaded")
    return module
