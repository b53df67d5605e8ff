"""What fills the template of `example.py` for a user's mesh: its regions and its boundaries."""

import os
from pathlib import Path

import fcn_fem as fcn
from fcn_fem.case.survey import Survey
from fcn_fem.case.writing import line
from fcn_fem.errors import InputError
from fcn_fem.mesh import Domain
from fcn_fem.model.regions import cells_by_region


def entries_for(mesh: Path, home: Path) -> dict[str, str]:
    """A full body that empties through its boundaries, visibly within the time of the case."""
    survey = Survey(fcn.Problem(fcn.read_mesh(mesh), 1.0, boundary={}))
    file = os.path.relpath(mesh.parent.resolve() / mesh.name, home.resolve())
    regions = [group.label for group in survey.domain.regions]
    boundaries, open_ones = _boundaries(survey)
    observables = [
        *(line(f"mean in {name}", {"mean": name}) for name in dict.fromkeys(regions)),
        *(line(f"flux through {name}", {"flux": name}) for name in open_ones),
    ]
    return {
        "mesh": line("file", file) + "\n# scale = 1e-3           # from mm to m",
        "diffusivity": f"{(survey.space.high - survey.space.low).min() ** 2 / 50:.1g}",
        "materials": _materials(survey.domain, regions),
        "initial": "1",
        "boundaries": "\n".join(boundaries),
        "observables": "\n".join(observables or ["outflow = { flux = true }"]),
    }


def _materials(domain: Domain, regions: list[str]) -> str:
    for names in (regions, [*regions, "*"]) if regions else ():
        try:
            cells_by_region(domain, "diffusivity", names)
        except InputError:  # some cells are in no region, or in two
            continue
        return line("diffusivity", dict.fromkeys(names, "D"))
    remark = f"or by region, but these overlap: {regions}" if regions else "the mesh has no regions"
    return f'diffusivity = "D"        # {remark}'


def _boundaries(survey: Survey) -> tuple[list[str], list[str]]:
    """A line for each boundary, and the names of those that can all be held at zero."""
    lines, held, dimension = [], [], survey.dimension - 1
    taken = survey.boundary.exterior & False
    for group in survey.domain.boundaries:
        facets, text = survey.facets(group), line(group.label, {"value": 0})
        if survey.count(dimension, survey.boundary.interior(facets)):
            text = f"# {text}  # it lies inside the body"
        elif survey.count(dimension, facets & taken) or group.label in held:
            text = f"# {text}  # it overlaps a part above"
        elif survey.count(dimension, facets):
            taken |= facets
            held.append(group.label)
        lines.append(text)
    return lines if held else [*lines, line("*", {"value": 0})], held
