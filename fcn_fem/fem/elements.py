"""What the readers of a run need to know of any finite element."""

from collections.abc import Iterator
from typing import Any

import basix
import numpy as np

from fcn_fem.mesh.shapes import DIMENSION


def parts_of(functions: Any, name: str = "u") -> Iterator[tuple[str, Any]]:
    """The subspaces that are not mixed themselves. "u_1_0" names `sub(1).sub(0)`."""
    if not functions.ufl_element().is_mixed:
        yield name, functions
        return
    for i in range(functions.num_sub_spaces):
        yield from parts_of(functions.sub(i), f"{name}_{i}")


def cell_unknowns(functions: Any) -> np.ndarray:
    """For each local cell, the places of its unknowns in a vector of the whole space."""
    nodes, block = functions.dofmap.list, functions.dofmap.bs
    unknowns = nodes[:, :, None] * block + np.arange(block)
    return unknowns.reshape(len(nodes), nodes.shape[1] * block)


def is_macro(element: Any) -> bool:
    """Whether it is a polynomial only on each piece of a cell whose edges are halved."""
    return not element.is_quadrature and element.polyset_type != basix.PolysetType.standard


def degree_of(element: Any) -> int:
    """The least degree of a Lagrange element that holds it, on each piece of a macro element."""
    return int(element.degree if is_macro(element) else element.embedded_superdegree or 0)


def is_flat(mesh: Any) -> bool:
    """Whether it could be a `Domain`: no curve or surface in space, and no prisms."""
    return mesh.geometry.dim == mesh.topology.dim and mesh.topology.cell_name() in DIMENSION


def description(element: Any) -> str:
    """Text that tells elements apart, and that no release of Basix changes."""
    if element.is_mixed:
        return f"[{', '.join(map(description, element.sub_elements))}]"
    if element.is_quadrature:
        words = [f"quadrature {len(element.custom_quadrature()[1])}"]
    else:
        own = element.basix_element
        words = ["discontinuous"] * own.discontinuous + [f"{own.family.name}{own.degree}"]
        # Up to degree 2 the usual variants of Lagrange have the same nodes.
        variants = {own.lagrange_variant.name, own.dpc_variant.name} - {"unset"}
        words += sorted(variants - ({"equispaced", "gll_warped"} if own.degree < 3 else set()))
        words += [f"of {own.dim}"] * (own.family.name == "custom")
    if element.block_size > 1:
        words.append(f"× {element.block_size}")
    return " ".join(words)
