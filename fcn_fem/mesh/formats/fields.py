"""Groups from a field that gives each element a whole number."""

import re

import numpy as np

from fcn_fem.errors import InputError, unknown
from fcn_fem.mesh.formats.contents import Block, Contents
from fcn_fem.mesh.groups import Group

# What mesh generators and converters call their markers, in order of preference.
MARKERS = re.compile(
    r"(gmsh:physical)|(medit:ref|cellentityids)|((?:region|material|subdomain)s?_?(?:ids?)?)",
    re.IGNORECASE,
)
BOOKKEEPING = re.compile(r"vtk.*|gmsh:.*|(global|pedigree).*ids?", re.IGNORECASE)


def groups_from_fields(contents: Contents, dimension: int, region_field: str | None) -> None:
    """Add to the blocks of cells and of facets one group for each value of their marker field."""
    for wanted in (dimension, dimension - 1):
        blocks = [block for block in contents.blocks if block.dimension == wanted]
        available = list(dict.fromkeys(name for block in blocks for name in block.fields))
        if region_field is not None and wanted == dimension:
            if region_field not in available:
                raise unknown("region_field", region_field, available)
            chosen: str | None = region_field
            for block in blocks:
                block.groups = []
        elif any(block.groups for block in blocks):
            continue
        elif region_field in available and _is_whole(blocks, region_field):
            chosen = region_field
        else:
            chosen = _marker(contents, blocks, available)
        if chosen is None:
            continue
        if not _is_whole(blocks, chosen):
            raise InputError(f"region_field: {chosen!r} holds values that are not whole numbers")
        for block in blocks:
            if chosen in block.fields:
                block.groups = by_value(block.fields[chosen], contents.names, wanted)


def by_value(values: np.ndarray, names: dict[tuple[int, int], str], dimension: int) -> list[Group]:
    """One group of rows for each value."""
    order = np.argsort(values, kind="stable")
    numbers, starts = np.unique(values[order], return_index=True)
    return [
        Group(names.get((dimension, int(number))), int(number), rows)
        for number, rows in zip(numbers, np.split(order, starts[1:]), strict=False)
    ]


def _is_whole(blocks: list[Block], name: str) -> bool:
    arrays = [block.fields[name] for block in blocks if name in block.fields]
    return all(np.all(np.isfinite(values) & (values == np.round(values))) for values in arrays)


def _marker(contents: Contents, blocks: list[Block], available: list[str]) -> str | None:
    """The field with a marker's name, or else the only one of integer type."""
    preference = {}
    for name in available:
        integer = all(b.fields[name].dtype.kind in "iu" for b in blocks if name in b.fields)
        if (match := MARKERS.fullmatch(name)) and _is_whole(blocks, name):
            preference[name] = match.lastindex or 0
        elif integer and not BOOKKEEPING.fullmatch(name):
            preference[name] = MARKERS.groups + 1
    best = [name for name, rank in preference.items() if rank == min(preference.values())]
    if len(best) > 1:
        contents.doubts.append(
            f"its {blocks[0].shape} elements have several integer fields ({', '.join(best)}), "
            "so none was used for groups; choose one with region_field"
        )
    return best[0] if len(best) == 1 else None
