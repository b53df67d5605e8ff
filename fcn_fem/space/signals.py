"""The data as functions of time alone, for step control to look ahead in."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from fcn_fem.parallel import together
from fcn_fem.space.conditions import Dirichlet, Part
from fcn_fem.space.expressions.tree import PIECEWISE_CONSTANT, Node
from fcn_fem.space.fields import Field, Shape
from fcn_fem.space.model import Model
from fcn_fem.space.patches import Patch
from fcn_fem.space.system import facet_patches

Signal = Callable[[np.ndarray], np.ndarray]
WATCHED_CELLS = 256


def _signal(node: Node, point: Iterable[float] = ()) -> Signal:
    place = dict(zip("xyz", point, strict=False))
    return lambda times: np.broadcast_to(node(t=times, **place), times.shape)


def switches(model: Model) -> list[tuple[Signal, bool]]:
    """Piecewise constant signals, each with whether the data may jump where it changes.

    The others mark where to look closely: t − 5 changes sign where exp(−(t − 5)²/w) peaks. Inner
    parts of an expression come first, and those that vary in space are read at its middle.
    """
    nodes = [node for field in model.fields for tree in field.formulas for node in tree.walk()]
    found, middle = [], (model.space.low + model.space.high) / 2
    for node in (node for node in dict.fromkeys(nodes) if "t" in node.variables):
        if node.operation in PIECEWISE_CONSTANT:
            found.append((_signal(node, middle), node.variables == {"t"}))
        elif node.operation in ("+", "sin", "cos"):
            found.append((_signal(Node("sign", (node,)), middle), False))
    return found


def factors(model: Model) -> list[Signal]:
    """The largest parts of the expressions that depend on time alone."""

    def largest_parts(node: Node) -> Iterator[Node]:
        if node.variables == {"t"}:
            yield node
        else:
            for argument in node.arguments:
                yield from largest_parts(argument)

    trees = [tree for field in model.fields for tree in field.formulas]
    return [_signal(node) for node in dict.fromkeys(n for t in trees for n in largest_parts(t))]


def boundary_factors(model: Model) -> list[Signal]:
    """The factors of time in the values that boundaries are held at."""
    values = [part.data["value"] for part in model.boundary.of_kind(Dirichlet)]
    return [_signal(factor) for field in values for factor, _ in field.terms]


def moving_integrals(model: Model, times: np.ndarray) -> list[np.ndarray]:
    """For each datum that does not separate, the integral of its square at `times`. Collective.

    Large meshes are sampled in a few hundred cells.
    """
    space, integrals = model.space, []
    owners: dict[Field, Part] = {
        f: part for part in model.boundary.parts for f in part.data.values()
    }
    for field in (field for field in model.fields if field.moving):
        if field in owners:
            patches = facet_patches(model, owners[field].facets)
        else:
            patches = list(space.sampler.in_cells(1, _watched_cells(model)))
        with together(space.comm):
            local = np.array([_square_integral(field.moving, patches, t) for t in times.tolist()])
        integrals.append(np.sqrt(space.comm.allreduce(local)))
    return integrals


def _square_integral(shapes: tuple[Shape, ...], patches: list[Patch], t: float) -> float:
    with np.errstate(all="ignore"):
        return sum(float(np.sum(s(p, t) ** 2 * p.weights)) for s in shapes for p in patches)


def _watched_cells(model: Model) -> np.ndarray:
    """Cells picked by their number in the mesh as given, so that any rank count picks the same."""
    topology = model.space.mesh.topology
    stride = topology.index_map(topology.dim).size_global // WATCHED_CELLS
    numbers = np.asarray(topology.original_cell_index)
    return np.flatnonzero((numbers * (np.sqrt(5) - 1) / 2) % 1 * stride < 1)
