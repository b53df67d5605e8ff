"""One integral of formulas in the solution: its load by compiled code, its Jacobian by NumPy."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from petsc4py import PETSc

from fcn_fem.errors import NotFinite
from fcn_fem.fem.nonlinear.c_code import SIGNATURE, Sizes, Slot, Source
from fcn_fem.fem.nonlinear.compiling import compiled_module
from fcn_fem.fem.scalar import ScalarSpace
from fcn_fem.mesh.quadrature import QuadratureBlock
from fcn_fem.model.expressions.calculus import (
    derivative,
    evaluated,
    negative,
    plus,
    substituted,
    variable,
)
from fcn_fem.model.expressions.tree import ONE, ZERO, Node, apply, number
from fcn_fem.model.fields import Field
from fcn_fem.parallel import largest, together

UNSETTLED = 0.3  # the relative change in the base of a root, from which its tangent overshoots
SMALLEST = 1e-14  # of a species' peak: a chord to a value below this is drawn to this one
STEEPEST = 1e11  # the slope of a root, over that at the solution's peak


class Integral:
    """Σ ∫ outputs[s, a]·∂_a φ_i over `blocks`, for the test functions φ_i of each species s.

    ∂_0 is the value, and the others are along the axes of the reference cell. `states` names the
    same of the solution, whose vector holds all `count` species at each node in turn. `field` gives
    the parts that are free of it. All methods are collective.
    """

    def __init__(
        self,
        space: ScalarSpace,
        blocks: Sequence[QuadratureBlock],
        outputs: Mapping[Slot, Node],
        states: Mapping[str, Slot],
        count: int,
        field: Callable[[Node], Field],
        cellwise: frozenset[str],
    ) -> None:
        self.blocks, self.outputs, self.count, self.comm = blocks, outputs, count, space.comm
        used = frozenset().union(*(node.variables for node in outputs.values()))
        self.states = {name: slot for name, slot in states.items() if name in used}
        sampler, points = space.sampler, [block.shape[1] for block in blocks[:1]]
        is_affine = sampler.is_affine and not sampler.radial_power
        sizes = Sizes(
            count,
            sampler.element.dim,
            max(self.comm.allreduce(points)),
            is_affine,
            sampler.element.dim == space.dimension + 1,
        )
        self._source = source = Source(outputs, self.states, cellwise, sizes)
        module = compiled_module(self.comm, SIGNATURE, source.text)
        self._ffi, self._add_load = module.ffi, module.lib.add_load
        self._fields = {node: field(node) for node in (*source.numbers, *source.arrays)}
        self._numbers = np.zeros(len(source.numbers))
        self._arrays = [
            [
                np.empty(b.shape if by_point else (b.shape[0], 1))
                for by_point in source.arrays.values()
            ]
            for b in blocks
        ]
        self._calls = [
            self._arguments(*pair, is_affine) for pair in zip(blocks, self._arrays, strict=True)
        ]
        self._moves = not all(field.is_steady for field in self._fields.values())
        self._fill(0.0, is_steady=True)
        self._time = np.nan

    def _arguments(self, block: QuadratureBlock, arrays: list[np.ndarray], is_affine: bool) -> Any:
        rule, scales = block.rule.weights, block.weights
        rule, scales = (rule, scales[:, 0] / rule[0]) if is_affine else (np.ones(len(rule)), scales)
        tables = [self._pointer(np.ascontiguousarray(a)) for a in (block.rule.basis, rule, scales)]
        dofs = self._ffi.from_buffer("int[]", block.dofs.astype(np.intc))
        pointers = self._ffi.new("double *[]", [self._pointer(array) for array in arrays])
        return len(block.cells), dofs, *tables, pointers, self._pointer(self._numbers)

    def _pointer(self, array: np.ndarray) -> Any:
        return self._ffi.from_buffer("double[]", array)

    def _fill(self, t: float, is_steady: bool) -> None:
        """Evaluate the steady parts, or the others."""
        fields = {node: f for node, f in self._fields.items() if f.is_steady == is_steady}
        for i, node in enumerate(self._source.numbers):
            if node in fields:
                self._numbers[i] = value = node(t=t)
                if not np.isfinite(value):
                    name = fields[node].name
                    raise NotFinite(f"{name}: got {value} at t = {t:g}, expected finite values")
        if wanted := [(i, fields[n]) for i, n in enumerate(self._source.arrays) if n in fields]:
            with together(self.comm):
                for block, arrays in zip(self.blocks, self._arrays, strict=True):
                    for i, field in wanted:
                        arrays[i][:] = field(block, t)

    def _go_to(self, t: float) -> None:
        if self._moves and t != self._time:
            self._time = np.nan
            self._fill(t, is_steady=False)
            self._time = t

    def add_load(self, u: np.ndarray, t: float, load: np.ndarray) -> None:
        """Both vectors have their ghosts."""
        self._go_to(t)
        vectors = self._pointer(np.ascontiguousarray(u)), self._pointer(load)
        for arguments in self._calls:
            self._add_load(*arguments, *vectors)

    def values(
        self, t: float, vectors: Mapping[str, np.ndarray]
    ) -> Iterator[tuple[QuadratureBlock, dict[Node, Any]]]:
        """Each block, with the parts that are known there. A key of `vectors` is a prefix."""
        self._go_to(t)
        numbers = dict(zip(self._source.numbers, self._numbers.tolist(), strict=True))
        for block, arrays in zip(self.blocks, self._arrays, strict=True):
            known = numbers | dict(zip(self._source.arrays, arrays, strict=True))
            for prefix, u in vectors.items():
                for name, (s, a) in self.states.items():
                    nodal = u[s :: self.count][block.dofs]
                    known[variable(prefix + name)] = nodal @ block.rule.basis[a].T
            yield block, known

    @cached_property
    def _slopes(self) -> dict[tuple[int, int], dict[tuple[int, int], Node]]:
        """By the species of the row and of the column, and then by their derivatives."""
        slopes: dict[tuple[int, int], dict[tuple[int, int], Node]] = {}
        for (row, a), output in self.outputs.items():
            for name, (column, b) in self.states.items():
                if (slope := derivative(output, name, self._root_slope)) != ZERO:
                    slopes.setdefault((row, column), {})[a, b] = slope
        return slopes

    @cached_property
    def _chords(self) -> dict[tuple[int, int], dict[tuple[int, int], Node]]:
        """The same for Picard's iteration, which freezes diffusivities and rates of loss."""
        chords: dict[tuple[int, int], dict[tuple[int, int], Node]] = {}
        for (row, a), output in self.outputs.items():
            for name, (column, b) in self.states.items():
                if column != row or (a > 0) != (b > 0) or name not in output.variables:
                    continue
                slope = derivative(output, name) if b else _loss_rate(output, name)
                chords.setdefault((row, row), {})[a, b] = slope
        return chords

    def _root_slope(self, base: Node, exponent: float) -> Node:
        """The chord through 0 while the base still moves, since that never overshoots 0.

        Then the tangent, but no steeper than rounding allows.
        """

        def at(prefix: str) -> Node:
            return substituted(base, {name: variable(prefix + name) for name in self.states})

        at_zero = substituted(base, dict.fromkeys(self.states, ZERO))
        size = apply("+", apply("abs", at("peak ")), apply("abs", at_zero))
        least = apply("*", size, number(STEEPEST ** (-1 / max(1 - exponent, 0.05))))
        chord = apply("**", apply("max", base, least), number(exponent - 1))
        change = apply("abs", apply("+", base, apply("negative", at("previous "))))
        moves = apply(">", change, apply("*", number(UNSETTLED), base))
        slope = apply("*", apply("where", moves, ONE, number(exponent)), chord)
        return apply("where", apply(">", base, ZERO), slope, ZERO)

    def add_jacobian(
        self, u: np.ndarray, t: float, matrix: Any, previous: np.ndarray | None, picard: bool
    ) -> None:
        """Laws with roots need the `previous` iterate. The matrix is left to be assembled."""
        vectors, peaks = {"": u}, {}
        if previous is not None:
            vectors["previous "] = previous
        for name, (s, _) in self.states.items() if picard or previous is not None else ():
            peaks[variable(f"peak {name}")] = largest(self.comm, np.abs(u[s :: self.count]))
        for block, known in self.values(t, vectors):
            known |= peaks
            basis, dofs = block.rule.basis, self.count * block.dofs.astype(PETSc.IntType)
            for (row, column), slopes in (self._chords if picard else self._slopes).items():
                local = np.zeros((len(dofs), dofs.shape[1] ** 2))
                for (a, b), slope in slopes.items():
                    with np.errstate(all="ignore"):
                        values = evaluated(slope, known) * block.weights
                    values[~np.isfinite(values)] = 0
                    pairs = basis[a][:, :, None] * basis[b][:, None]
                    local += values @ pairs.reshape(len(pairs), -1)
                matrix.setValuesLocalRCV(dofs + row, dofs + column, local, addv=True)


def _loss_rate(gain: Node, name: str) -> Node:
    """min((gain(u) − gain(0))/u, 0)"""
    u, least = variable(name), apply("*", number(SMALLEST), variable(f"peak {name}"))
    end = apply("where", apply("<", apply("abs", u), least), least, u)
    rise = plus(substituted(gain, {name: end}), negative(substituted(gain, {name: ZERO})))
    return apply("min", apply("/", rise, end), ZERO)
