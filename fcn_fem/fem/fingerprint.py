"""Numbers that tell whether two runs solve the same model, however its data were written.

Callables and UFL have no text to compare, so all data are compared by weighted sums of their
values. Each region has sums of its own, so that small values do not drown among large ones.
The points and weights here are part of the checkpoint format.
"""

from collections.abc import Iterator
from typing import Any

import basix
import numpy as np

from fcn_fem.fem.scalar import ScalarSpace
from fcn_fem.mesh.quadrature import QuadratureBlock
from fcn_fem.model.expressions.tree import ONE, ZERO, Node
from fcn_fem.model.fields import Field, Shape, Uniform
from fcn_fem.model.laws import Laws
from fcn_fem.model.model import Model
from fcn_fem.parallel import summed, together
from fcn_fem.time.memory import Memory

IRRATIONAL = (np.sqrt(5) - 1) / 2  # keeps samples off the round places and times of jumps
WAVES = np.array([[2.3, 1.7, 1.3], [37.1, 53.9, 29.3]])
STATES = np.array([-41.3, -0.73, 0.0013, 0.37, 0.83, 1.7, 23.9, 1310.0])  # of u, for a law
MOVING_SAMPLES, FACTOR_SAMPLES = 12, 1024
INSIDE = ("capacity", "diffusivity", "velocity", "kappa", "source")


def mesh_settings(mesh: Any) -> dict[str, Any]:
    topology = mesh.topology
    cells = topology.index_map(topology.dim).size_global
    return {"cell shape": topology.cell_name(), "cell count": cells}


def memory_settings(memory: Memory) -> dict[str, Any]:
    """The orders and weights as `alpha` if that could say them, or else each kernel's parts."""
    kernel, *others = memory.kernels
    if others or kernel.is_tempered:
        return {"memory": [kernel.parts for kernel in memory.kernels]}
    is_single = kernel.weights.tolist() == [1.0]
    return {"alpha": kernel.single_order if is_single else [kernel.orders, kernel.weights]}


def sample_times(levels: np.ndarray, end: float) -> tuple[np.ndarray, np.ndarray]:
    """A few times within the steps that were taken, and many there and up to `end`."""
    taken = levels[:-1] + IRRATIONAL * np.diff(levels) if len(levels) > 1 else [1e-6 * end]
    few = np.unique(np.take(taken, np.linspace(0, len(taken) - 1, MOVING_SAMPLES).astype(int)))
    return few, np.append(taken, end * (np.arange(FACTOR_SAMPLES) + IRRATIONAL) / FACTOR_SAMPLES)


class Fingerprint:
    """Of a model. Collective."""

    def __init__(self, model: Model, space: ScalarSpace) -> None:
        self.space, self.model = space, model
        self.regions = sorted(model.reader.domain.regions, key=lambda group: str(group.label))
        self._steady: dict[tuple[str, int], np.ndarray] = {}

    def take(self, levels: np.ndarray, end: float) -> dict[str, dict[str, list[Any]]]:
        """The sums of each datum, for a run that has taken `levels` on its way to `end`."""
        few, many = sample_times(levels, end)
        found = {"initial": {"sampled": self._over("initial", self.model.initial, None, [0.0])}}
        if not (rate := self.model.initial_rate).is_zero:
            found["initial_rate"] = {"sampled": self._over("initial_rate", rate, None, [0.0])}
        for name, field, facets in self._data():
            found[name] = {"sampled": self._over(name, field, facets, few)}
            if not field.nonseparable:  # factors cost so little that no pulse need be missed
                found[name]["throughout"] = self._over(name, field, facets, many)
        return found

    def _data(self) -> Iterator[tuple[str, Field, np.ndarray | None]]:
        for name in INSIDE:
            yield name, getattr(self.model, name), None
        for number, (_, weight) in enumerate(self.model.memory, 1):
            if weight is not None:
                yield f"the weight of kernel {number}", weight, None
        laws = self.model.laws
        yield "reaction", _at_states(laws, laws.reaction), None
        for number, entry in enumerate(laws.diffusivity, 1):
            yield f"diffusivity, in entry {number},", _at_states(laws, entry), None
        for name, formula, mask in laws.inflows:
            yield f"the law of {name}", _at_states(laws, formula), np.flatnonzero(np.asarray(mask))
        for part in self.model.boundary.parts:
            name, facets = f"boundary {part.key!r}", np.flatnonzero(part.facets)
            yield name, Field(name, ((ONE, Uniform(1.0)),)), facets
            for argument, field in part.data.items():
                yield f"{name} {argument}", field, facets

    def _over(self, name: str, field: Field, facets: np.ndarray | None, times: Any) -> list[Any]:
        """Weighted sums over space and `times`, and the same of the absolute values."""
        times = np.asarray(times)
        weights, total = 2 + np.sin(np.arange(len(times))), np.zeros((2, 1))
        for i, (factor, shape) in enumerate(field.terms):
            if (name, i) not in self._steady:
                self._steady[name, i] = self._sums(shape, facets, 0.0)
            with np.errstate(all="ignore"):
                factors = weights * finite_part(factor(t=times))
            total = total + self._steady[name, i] * [[factors.sum()], [np.abs(factors).sum()]]
        for shape in field.nonseparable:
            for weight, t in zip(weights, times.tolist(), strict=True):
                total = total + weight * self._sums(shape, facets, t)
        return total.tolist()

    def _sums(self, shape: Shape, facets: np.ndarray | None, t: float) -> np.ndarray:
        space, sampler = self.space, self.space.sampler
        corners = basix.geometry(sampler.cell_type)
        points = corners + IRRATIONAL * (corners.mean(axis=0) - corners)
        blocks = sampler.at(points) if facets is None else sampler.on_facets(facets, 2)
        by_cell = np.zeros((2, 0, sampler.cell_count))
        with together(space.comm), np.errstate(all="ignore"):
            for block in blocks:
                values = finite_part(shape(block, t)) + np.zeros(block.shape)
                place = (block.x.T - space.low) / (space.high - space.low)
                waves = 2 + np.sin(place @ WAVES[:, : space.dimension].T).T
                terms = (values.reshape(-1, 1, *block.shape) * waves).reshape(-1, *block.shape)
                if by_cell.shape[1] == 0:
                    by_cell = np.zeros((2, len(terms), sampler.cell_count))
                by_cell[..., block.cells] += [terms.sum(axis=2), np.abs(terms).sum(axis=2)]
        # A rank with no cell or facet cannot know how many components the values have.
        sums = np.zeros((2, max(space.comm.allgather(by_cell.shape[1])), 1 + len(self.regions)))
        owned = [group.entities[group.entities < sampler.cell_count] for group in self.regions]
        for i, cells in enumerate([slice(None), *owned]):
            sums[:, : by_cell.shape[1], i] = by_cell[..., cells].sum(axis=2)
        return summed(space.comm, sums).reshape(2, -1)


def finite_part(values: Any) -> np.ndarray:
    return np.where(np.abs(values) < 1e200, values, 0.0)


def _at_states(laws: Laws, formula: Node) -> Field:
    """The law at each of `STATES`, as a field with that many components.

    Each further species takes them in another order, and a little larger.
    """
    states = {
        name: (1 + IRRATIONAL * s) * np.roll(STATES, s)[:, None, None]
        for s, name in enumerate(laws.species)
    }
    inputs = {key: field for key, field in laws.inputs.items() if key in formula.variables}

    def shape(block: QuadratureBlock, t: float) -> np.ndarray:
        known = {key: field.unchecked(block, t) for key, field in inputs.items()}
        values = formula(t=t, **states, **known, **dict(zip("xyz", block.x, strict=False)))
        return values + np.zeros((len(STATES), *block.shape))

    if "t" in formula.variables or not all(field.is_steady for field in inputs.values()):
        return Field("reaction", nonseparable=(shape,))
    return Field("reaction", () if formula == ZERO else ((ONE, shape),))
