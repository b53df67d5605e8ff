"""The two ways to make a system."""

from collections.abc import Callable
from functools import partial
from typing import Any

from fcn_fem.errors import InputError
from fcn_fem.fem.diffusion import DiffusionSystem
from fcn_fem.fem.forms.system import FormSystem
from fcn_fem.fem.species import SpeciesSystem
from fcn_fem.fem.system import System
from fcn_fem.model.forms import FormProblem
from fcn_fem.model.problem import Problem


def assembler_of(problem: Any) -> Callable[[float], System]:
    """The collective function that assembles `problem` for a run up to a given end."""
    if isinstance(problem, Problem):
        if problem.species is not None:
            return partial(SpeciesSystem, problem._models)
        return partial(DiffusionSystem, problem._model)
    if isinstance(problem, FormProblem):
        return partial(FormSystem, problem)
    raise InputError(f"problem: got {problem!r:.80}, expected an fcn.Problem or an fcn.FormProblem")
