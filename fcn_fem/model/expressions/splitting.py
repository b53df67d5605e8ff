"""Splitting a UFL expression into summands, by their factor of time and their degree in u."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import ufl
from ufl import classes

from fcn_fem.model.expressions.separation import MOST_TERMS

FREE, NONLINEAR = "free", "nonlinear"  # the kinds besides the unknowns themselves
TIME, SPACE = "time", "space"
LINEAR = (
    classes.Indexed, classes.IndexSum, classes.ComponentTensor, classes.Grad, classes.Restricted,
    classes.Conj, classes.Real, classes.CellAvg, classes.FacetAvg,
)  # fmt: skip
ONE = ufl.as_ufl(1.0)


class Term(NamedTuple):
    """What tells the summands apart.

    `kind` is FREE, NONLINEAR, or the unknown in which the summand is linear. `factor` is its
    function of time alone. If `has_time`, the rest still holds the time.
    """

    kind: Any
    factor: Any = ONE
    has_time: bool = False


Summands = dict[Term, Any]


class Splitter:
    """Splits expressions whose derivatives are expanded.

    `unknowns` gives each unknown function its kind. `on_nonlinear` hears of the kinds that meet
    in each nonlinear part.
    """

    def __init__(
        self, unknowns: Mapping[Any, Any], time: Any, on_nonlinear: Callable[[frozenset[Any]], None]
    ) -> None:
        self._tags = dict(unknowns) | ({} if time is None else {time: TIME})
        self._on_nonlinear = on_nonlinear
        self._depends: dict[Any, frozenset[Any]] = {}
        self._known: dict[Any, Summands] = {}

    def depends(self, part: Any) -> frozenset[Any]:
        """Which of TIME, SPACE and the unknowns' kinds the `part` holds."""
        if part not in self._depends:
            if not part._ufl_is_terminal_:
                found = frozenset().union(*map(self.depends, part.ufl_operands))
            elif part in self._tags:
                found = frozenset([self._tags[part]])
            else:
                varies = isinstance(part, classes.FormArgument | classes.GeometricQuantity)
                found = frozenset([SPACE] * varies)
            self._depends[part] = found
        return self._depends[part]

    def __call__(self, part: Any) -> Summands:
        if part not in self._known:
            found = self._split(part)
            self._known[part] = found if len(found) <= MOST_TERMS else self._unseparated(found)
        return self._known[part]

    def _unknowns(self, part: Any) -> frozenset[Any]:
        return self.depends(part) - {TIME, SPACE}

    def _split(self, part: Any) -> Summands:
        depends, operands = self.depends(part), part.ufl_operands
        if depends <= {SPACE}:
            return {} if isinstance(part, classes.Zero) else {Term(FREE): part}
        if depends == {TIME} and not part.ufl_shape and not part.ufl_free_indices:
            return {Term(FREE, part): ONE}
        if not operands:
            return {Term(self._tags[part]): part}
        if isinstance(part, classes.Variable):
            return self(operands[0])
        if isinstance(part, classes.Sum):
            return _collected([*self(operands[0]).items(), *self(operands[1]).items()])
        if isinstance(part, LINEAR):
            rebuilt = part._ufl_expr_reconstruct_
            return {term: rebuilt(rest, *operands[1:]) for term, rest in self(operands[0]).items()}
        if isinstance(part, classes.ListTensor):
            entries, zero = [self(entry) for entry in operands], _zero_like(operands[0])
            terms = dict.fromkeys(term for entry in entries for term in entry)
            return {
                t: classes.ListTensor(*(entry.get(t, zero) for entry in entries)) for t in terms
            }
        if isinstance(part, classes.Product) and not all(map(self._unknowns, operands)):
            return _product(self(operands[0]), self(operands[1]))
        if isinstance(part, classes.Division) and not self._unknowns(operands[1]):
            return _product(self(operands[0]), self._power(operands[1], -1))
        if isinstance(part, classes.Conditional) and not self._unknowns(operands[0]):
            return self._chosen(*operands)
        if self._unknowns(part):
            self._on_nonlinear(self._unknowns(part))
            return {Term(NONLINEAR, ONE, TIME in depends): part}
        if isinstance(part, classes.Power) and isinstance(operands[1], classes.IntValue):
            return self._power(operands[0], int(operands[1]))
        return {Term(FREE, ONE, True): part}

    def _power(self, base: Any, exponent: int) -> Summands:
        summands = self(base)
        if len(summands) != 1:
            summands = {Term(FREE, ONE, TIME in self.depends(base)): base}
        ((term, rest),) = summands.items()
        factor, rest = (
            classes.Division(ONE, each)
            if exponent == -1
            else classes.Power(each, ufl.as_ufl(exponent))
            for each in (term.factor, rest)
        )
        return {term._replace(factor=factor): rest}

    def _chosen(self, test: Any, *branches: Any) -> Summands:
        """Neither branch is evaluated where it is not chosen."""
        depends, pairs = self.depends(test), []
        for order, branch in zip((1, -1), branches, strict=True):
            summands = self(branch)
            if depends == {TIME, SPACE}:
                summands = self._unseparated(summands)
            for term, rest in summands.items():
                if depends == {TIME}:
                    factor = ufl.conditional(test, *(term.factor, 0.0)[::order])
                    pairs.append((term._replace(factor=factor), rest))
                else:
                    chosen = classes.Conditional(test, *(rest, _zero_like(rest))[::order])
                    pairs.append((term._replace(has_time=term.has_time or TIME in depends), chosen))
        return _collected(pairs)

    @staticmethod
    def _unseparated(summands: Summands) -> Summands:
        return _collected(
            [
                (Term(term.kind, ONE, term.has_time or term.factor != ONE), term.factor * rest)
                for term, rest in summands.items()
            ]
        )


def _product(left: Summands, right: Summands) -> Summands:
    """One of the two is free of the unknowns."""
    return _collected(
        [
            (
                Term(
                    b.kind if a.kind == FREE else a.kind,
                    a.factor * b.factor,
                    a.has_time or b.has_time,
                ),
                classes.Product(first, second),
            )
            for a, first in left.items()
            for b, second in right.items()
        ]
    )


def _collected(pairs: list[tuple[Term, Any]]) -> Summands:
    summands: Summands = {}
    for term, rest in pairs:
        summands[term] = classes.Sum(summands[term], rest) if term in summands else rest
    return {term: rest for term, rest in summands.items() if not isinstance(rest, classes.Zero)}


def _zero_like(part: Any) -> Any:
    return classes.Zero(part.ufl_shape, part.ufl_free_indices, part.ufl_index_dimensions)
