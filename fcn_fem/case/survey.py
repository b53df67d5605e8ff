"""The regions and boundaries of a problem's mesh, with their sizes and conditions, as text."""

from collections.abc import Iterable
from dataclasses import fields
from typing import Any

import numpy as np

from fcn_fem.fem.scalar import space_of
from fcn_fem.mesh import Group
from fcn_fem.model.conditions import Dirichlet, Neumann
from fcn_fem.model.regions import entity_mask

MEASURES = ("size", "length", "area", "volume")


class Survey:
    """Every method is collective. In radial coordinates, sizes are those of the whole body."""

    def __init__(self, problem: Any, model: Any = None) -> None:
        """The conditions are those of the `model` of one species, or of the first."""
        self.domain, self.space = problem.domain, space_of(problem._model)
        self.boundary, self.dimension = (model or problem._model).boundary, problem.domain.dimension
        self.body = self.dimension + self.space.sampler.radial_power

    def count(self, dimension: int, mask: np.ndarray) -> int:
        owned = self.domain.mesh.topology.index_map(dimension).size_local
        return self.domain.comm.allreduce(int(mask[:owned].sum()))

    def facets(self, group: Group) -> np.ndarray:
        return entity_mask(self.domain, self.dimension - 1, group.entities)

    def mesh(self) -> list[str]:
        topology = self.domain.mesh.topology
        cells, vertices = (topology.index_map(d).size_global for d in (self.dimension, 0))
        spans = zip("xyz", self.space.low, self.space.high, strict=False)
        return [
            f"Mesh: {self.dimension}D, {cells} {topology.cell_name()} cells, {vertices} vertices",
            "  " + ", ".join(f"{low:.6g} <= {axis} <= {high:.6g}" for axis, low, high in spans),
        ]

    def regions(self) -> list[str]:
        masks = {
            _title(group): entity_mask(self.domain, self.dimension, group.entities)
            for group in self.domain.regions
        }
        nothing = entity_mask(self.domain, self.dimension)
        if masks:
            masks["in no region"] = ~np.logical_or.reduce(list(masks.values()))
        rows = [["Regions", "cells", MEASURES[self.body]]]
        for title, mask in (masks | {"whole mesh": ~nothing}).items():
            if cells := self.count(self.dimension, mask):
                degree = self.space.quadrature_degree
                size = self._size(self.space.sampler.in_cells(degree, np.flatnonzero(mask)))
                rows.append([f"  {title}", str(cells), f"{size:.6g}"])
        return _aligned(rows)

    def boundaries(self, with_conditions: bool) -> list[str]:
        masks = {_title(group): self.facets(group) for group in self.domain.boundaries}
        labels = {str(name) for g in self.domain.boundaries for name in (g.name, g.number)}
        masks |= {p.key: p.facets for p in self.boundary.parts if p.key not in {*labels, "*"}}
        exterior = self.boundary.exterior
        masks["not named"] = exterior & ~np.logical_or.reduce([exterior & False, *masks.values()])
        rows = [["Boundaries", "facets", MEASURES[self.body - 1], ""]]
        for title, mask in masks.items():
            if not (facets := self.count(self.dimension - 1, mask)):
                continue
            # A facet inside the body is met from both sides.
            size = (self._facet_size(mask) + self._facet_size(mask & exterior)) / 2
            notes = self._conditions(mask) if with_conditions else []
            if self.count(self.dimension - 1, self.boundary.interior(mask)):
                notes.append("inside the body")
            rows.append([f"  {title}", str(facets), f"{size:.6g}", "; ".join(notes)])
        return _aligned(rows)

    def _conditions(self, mask: np.ndarray) -> list[str]:
        boundary = self.boundary
        covers = [(part.facets, _condition(part.condition)) for part in boundary.parts]
        covers.append((boundary.axis, "axis of symmetry"))
        free = boundary.exterior & ~np.logical_or.reduce([facets for facets, _ in covers])
        shares: dict[str, int] = {}
        for facets, text in [*covers, (free, "insulated")]:
            if share := self.count(self.dimension - 1, facets & mask):
                shares[text] = shares.get(text, 0) + share
        total = self.count(self.dimension - 1, mask)
        return [text if n >= total else f"{text} on {n} facets" for text, n in shares.items()]

    def _facet_size(self, mask: np.ndarray) -> float:
        degree = self.space.quadrature_degree
        return self._size(self.space.sampler.on_facets(np.flatnonzero(mask), degree))

    def _size(self, blocks: Iterable[Any]) -> float:
        return self.domain.comm.allreduce(sum(float(block.weights.sum()) for block in blocks))


def as_text(data: Any) -> str:
    """Data as a case gives them."""
    if isinstance(data, dict):
        places = {key: "elsewhere" if key == "*" else f"in {key}" for key in data}
        return ", ".join(f"{as_text(value)} {places[key]}" for key, value in data.items())
    if isinstance(data, list):
        return f"[{', '.join(map(as_text, data))}]"
    return " ".join(data.split()) if isinstance(data, str) else f"{data:.10g}"


def _condition(condition: Any) -> str:
    first, *others = (as_text(getattr(condition, field.name)) for field in fields(condition))
    if isinstance(condition, Dirichlet):
        return f"u = {first}"
    if isinstance(condition, Neumann):
        return "insulated" if first == "0" else f"inflow = {first}"
    return f"outflow = ({first})·(u − ({others[0]}))"


def _title(group: Group) -> str:
    return group.label if None in (group.name, group.number) else f"{group.name} ({group.number})"


def _aligned(rows: list[list[str]]) -> list[str]:
    """The first column to the left, the next two to the right, and any more as they are."""
    name, first, second = (max(len(row[i]) for row in rows) for i in range(3))
    return [
        "  ".join(
            [row[0].ljust(name), row[1].rjust(first), row[2].rjust(second), *row[3:]]
        ).rstrip()
        for row in rows
    ]
