"""What the solver needs from the machine, and how to get whatever is missing."""

import os
import shlex
import shutil
import sysconfig

NO_DOLFINX = """fcn-fem needs DOLFINx 0.9 or later with petsc4py, and could not import it ({cause}).
Get it in one of these ways:
  pip install "fcn-fem[binary]"                           Linux x86-64, Python 3.12 or later
  conda install -c conda-forge fenics-dolfinx petsc4py    Linux and macOS
  apt install python3-dolfinx-real                        Debian 13 or later"""

NO_COMPILER = """DOLFINx compiles its forms, and the C compiler {compiler!r} was not found.
Get one in one of these ways, or set CC to the one you have:
  apt install gcc python3-dev
  conda install -c conda-forge c-compiler
  xcode-select --install"""


def require_dolfinx() -> None:
    """Load MPI and then DOLFINx, in the order that they need."""
    try:
        from mpi4py import MPI  # noqa: F401

        import dolfinx.fem.petsc
    except (ImportError, RuntimeError) as error:
        raise ImportError(NO_DOLFINX.format(cause=error)) from error
    if dolfinx.default_scalar_type.__name__ != "float64":
        raise ImportError(NO_DOLFINX.format(cause="this build's scalars are not real doubles"))

    from fcn_fem.parallel import share_the_machine

    share_the_machine()


def missing_compiler() -> str | None:
    """The advice to give if there is no C compiler."""
    compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")[0]
    return None if shutil.which(compiler) else NO_COMPILER.format(compiler=compiler)
