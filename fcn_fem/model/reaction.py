"""The nonlinear term, as the user states it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fcn_fem.errors import InputError, finite
from fcn_fem.model.data import DataReader, from_formula
from fcn_fem.model.expressions.symbolic import check_differentiable
from fcn_fem.model.expressions.tree import ZERO, Node, number
from fcn_fem.model.fields import Field
from fcn_fem.model.regions import cells_by_region


class ReactionLaw:
    """The user's `reaction`: an expression in u, or one for each region. Collective."""

    def __init__(self, reader: DataReader, data: Any) -> None:
        self.pieces: list[tuple[np.ndarray | None, Node]] = []
        masks: Mapping[Any, np.ndarray | None] = {None: None}
        if isinstance(data, Mapping):
            masks = cells_by_region(reader.domain, "reaction", list(data))
        for key, mask in masks.items():
            text = data if mask is None else data[key]
            if isinstance(text, str):
                formula = reader.formula("reaction", text, "t", "u")
            elif isinstance(text, int | float | None):
                formula = number(finite("reaction", text or 0))
            else:
                raise InputError(f"reaction: got {text!r:.80}, expected text such as 'u*(1 - u)'")
            check_differentiable("reaction", formula)
            if formula != ZERO:
                self.pieces.append((mask, formula))

    @property
    def coefficients(self) -> list[Field]:
        """The largest parts that are free of u."""
        parts = [part for _, formula in self.pieces for part in _free_of_u(formula)]
        return [from_formula("reaction", part) for part in parts]


def _free_of_u(node: Node) -> list[Node]:
    if "u" not in node.variables:
        return [node]
    return [part for argument in node.arguments for part in _free_of_u(argument)]
