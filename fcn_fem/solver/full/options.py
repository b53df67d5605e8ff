"""PETSc options: our defaults, and the user's on top."""

import itertools
import math
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc

from fcn_fem.compat import option_was_read
from fcn_fem.errors import InputError, warn
from fcn_fem.fem.space import Space

SMOOTHEST = 5.0  # over the stiffness, twice the least eigenvalue of the matrix over its diagonal
WORTH_FILL = 10.0  # the stiffness from which a fuller factorisation pays
MOST_OVERLAP = {2: 8, 3: 2}  # layers of cells, by dimension
WORTH_MULTIGRID = 1e4
# PETSc's test for a zero pivot is absolute, and the rows of a tight layer are tiny.
BLOCKS: dict[str, Any] = {"pc_type": "bjacobi", "sub_pc_factor_zeropivot": 1e-200}
VIEWER = re.compile(r"monitor|view|converged_reason|converged_rate")  # its value names a file
_counter = itertools.count()


def direct_solver() -> dict[str, Any]:
    """LU with pivoting, which suits any form. No preconditioner does."""
    if not PETSc.Sys.hasExternalPackage("mumps"):
        return {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "superlu_dist"}
    # The balance of the blocks shifts with the step: scale each matrix anew, and leave pivots room.
    mumps = {"mat_mumps_icntl_6": 0, "mat_mumps_icntl_8": 8, "mat_mumps_icntl_14": 200}
    return {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"} | mumps


def default_preconditioner(space: Space, is_symmetric: bool, stiffness: float) -> dict[str, Any]:
    """The fastest as measured. `stiffness` is the step matrix's diagonal over its mass part."""
    degree = space.functions.ufl_element().degree
    exact, incomplete = ("cholesky", "icc") if is_symmetric else ("lu", "ilu")
    if space.dimension == 1 or (space.comm.size == 1 and space.unknowns <= 2000):
        return BLOCKS | {"sub_pc_type": exact, "sub_pc_factor_mat_ordering_type": "nd"}
    if space.dimension == 3 and degree == 1 and is_symmetric:
        # At its best relaxation, SSOR's iterations grow like h^(−1/2), and ICC's like 1/h.
        relaxation = min(max(2 / (1 + math.sqrt(SMOOTHEST / stiffness)), 1.0), 1.8)
        return {"pc_type": "sor", "pc_sor_omega": round(relaxation, 1)}
    is_large = space.unknowns > (1e6 if degree == 1 else 5e4)
    if space.dimension == 2 and is_symmetric and is_large and stiffness > WORTH_MULTIGRID:
        return {"pc_type": "gamg"}
    fill = 3 if space.dimension == 2 and degree == 1 and stiffness > WORTH_FILL else 0
    return BLOCKS | {"sub_pc_type": incomplete, "sub_pc_factor_levels": fill}


def overlapping(space: Space, stiffness: float) -> dict[str, Any]:
    """Schwarz blocks that overlap by about the reach of a step, so that no place converges slowly.

    What a loose solve leaves at a border between ranks would grow under extrapolation.
    """
    if space.dimension == 1:  # each rank factorises the whole
        return {"pc_type": "redundant", "redundant_pc_factor_zeropivot": 1e-200}
    blocks = default_preconditioner(space, False, stiffness)
    reach = 2 ** math.ceil(math.log(min(max(stiffness, 2), MOST_OVERLAP[space.dimension] ** 2), 4))
    return blocks | {"pc_type": "asm", "pc_asm_overlap": reach}


class Options:
    """The user's options, under a prefix that no other solver in the process has."""

    def __init__(self, given: Mapping[str, Any] | None) -> None:
        if not isinstance(given, Mapping | None):
            raise InputError(f"petsc_options: got {given!r}, expected a dict")
        self.given: dict[str, Any] = {}
        for name, value in (given or {}).items():
            key, word = str(name).lstrip("-"), str(value).lower()
            # On PETSc's command line a flag is on if it has no value. A viewer has no "false".
            if word not in ("true", "false") or (word == "false" and not VIEWER.search(key)):
                self.given[key] = value
            elif word == "true":
                self.given[key] = None
        self.prefix = f"fcn{next(_counter)}_"
        self._unread = set(self.given)

    @contextmanager
    def in_force(self, defaults: Mapping[str, Any]) -> Iterator[None]:
        """PETSc reads options lazily, so they must stand until a solver's first solve is over."""
        database, options = PETSc.Options(self.prefix), {**defaults, **self.given}
        for key, value in options.items():
            database[key] = value
        try:
            yield
        except PETSc.Error as error:
            if not self.given:
                raise
            lines = [line.split("] ", 1)[-1] for line in str(error).splitlines()[1:]]
            cause = " ".join(line for line in lines if "() at " not in line)
            raise InputError(f"petsc_options: PETSc refused {self.given}: {cause}") from None
        finally:
            self._unread = {key for key in self._unread if not option_was_read(self.prefix + key)}
            for key in options:
                del database[key]

    def drop_stopping_rules(self) -> bool:
        """Leave the Krylov method and its tolerances to us. False if they were already."""
        dropped = [key for key in self.given if key.startswith("ksp_") and not VIEWER.search(key)]
        for key in dropped:
            del self.given[key]
        self._unread -= set(dropped)
        return bool(dropped)

    def warn_of_unread(self) -> None:
        if self._unread:
            warn(f"petsc_options: no solver read {', '.join(sorted(self._unread))}")
            self._unread.clear()
