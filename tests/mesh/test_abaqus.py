"""The syntax of Abaqus files, and what their names refer to."""

import numpy as np
import pytest

import fcn_fem as fcn
from support.mesh_checks import COMM, cell_nodes, facet_vertices, written

# Five unit squares in a row: element k runs from x = k - 1 to k.
NODES = "".join(f"{1 + i + 10 * j}, {i}., {j}.\n" for j in (0, 1) for i in range(6))
ELEMENTS = "".join(f"{k}, {k}, {k + 1}, {k + 11}, {k + 10}\n" for k in range(1, 6))
MESH = f"*Node\n{NODES}*Element, type=DC2D4\n{ELEMENTS}"
LEFT, RIGHT = (0, 0.5), (5, 0.5)


def assembled(part="", assembly="", instance="", name="Bar-1"):
    return (
        f"*Part, name=Bar\n{MESH}{part}*End Part\n*Assembly, name=Rig\n"
        f"*Instance, name={name}, part=Bar\n{instance}*End Instance\n{assembly}*End Assembly\n"
    )


def groups(folder, text):
    """The element numbers of each region, and the facet centres of each boundary."""
    domain = fcn.read_mesh(written(folder / "a.inp", text))
    numbers = np.ceil(cell_nodes(domain)[:, :, 0].mean(axis=1)).astype(int)
    found = {group.name: numbers[group.entities].tolist() for group in domain.regions}
    for group in domain.boundaries:
        centres = facet_vertices(domain, group.entities).mean(axis=1)
        found[group.name] = [(x, y) for x, y, _ in centres.tolist()]
    return {name: set(COMM.allreduce(members)) for name, members in found.items()}


@pytest.mark.parametrize(
    "line",
    [
        "*ELS, ELS=A, GEN",
        "* el set , el set = A , gene rate",
        "*Elset,\n elset=A,\n** a comment\n\n g",
        "*Elset, generate,\t\n elset=A, unsorted,",
    ],
)
def test_spellings_of_a_keyword_line(folder, line):
    assert groups(folder, f"{MESH}{line}\n1, 5, 2\n") == {"A": {1, 3, 5}}


def test_a_file_of_abbreviations(folder):
    written(folder / "the, nodes.txt", NODES)
    text = (
        '*Part, n=Bar\n*Nod,\n inp="the, nodes.txt"\n*Elem, el=All,\n ty=dc 2d4\n'
        f"{ELEMENTS}*EndPart\n*Assem, na=Rig\n*Inst, na=Bar-1,\n pa=Bar\n*End Inst\n"
        "*Els, el=All, ins=Bar-1\n2\n*Els, el=_end, int, ins=bar-1\n5\n"
        "*Surf, na=End, ty=elem\n_END, s2\n*End Assem\n"
        "*Step\n*Node Output\nNT\n*Element Output, elset=All\nHFL\n*El Print\n*End Step\n"
    )
    assert groups(folder, text) == {"Bar-1.All": {1, 2, 3, 4, 5}, "All": {2}, "End": {RIGHT}}


def test_data_after_a_stray_comma(folder):
    text = MESH.replace("*Node", "*Node,") + "*Elset, elset=Gen,\n1, 3\n*Elset, elset=B,\nGen, 5\n"
    assert groups(folder, text) == {"Gen": {1, 3}, "B": {1, 3, 5}}


def test_case_blanks_and_quotes_in_names(folder):
    sets = [
        ("Top Coat", "1"),
        ("TOPCOAT", "2"),
        ('"a, b=c"', "3"),
        ('"A, B=C"', "4"),
        ('"1"', "5"),
        ("Sum", 'topcoat, "A, B=C"'),
        ("sum", '"1"'),
    ]
    text = MESH + "".join(f"*Elset, elset={name}\n{members}\n" for name, members in sets)
    expected = {"Top Coat": {1, 2}, "a, b=c": {3}, "A, B=C": {4}, "1": {5}, "Sum": {1, 2, 4, 5}}
    assert groups(folder, text) == expected


def test_equal_names_in_part_and_assembly(folder):
    def named(element, face, option=""):
        return (
            f"*Elset, elset=Set-1{option}\n{element}\n"
            f"*Elset, elset=_s, internal{option}\n{element}\n*Surface, name=Surf-1\n_s, {face}\n"
        )

    uses = (
        "*Elset, elset=Own\nSet-1\n*Elset, elset=Dotted\nBar-1.Set-1, Rig.Bar-1.3\n"
        "*Elset, elset=Option, instance=Bar-1\nSet-1\n*Surface, name=Low\nBar-1._s, S1\n"
    )
    text = assembled(
        named(1, "S4") + "*Elset, elset=Alone\n4\n",
        named(5, "S2", ", instance=Bar-1") + uses + "*Elset, elset=Alone, internal\nBar-1.1\n",
        instance="*Elset, elset=SET-1\n2\n",
    )
    assert groups(folder, text) == {
        "Bar-1.Set-1": {1, 2},
        "Set-1": {5},
        "Alone": {4},
        "Own": {5},
        "Dotted": {1, 2, 3},
        "Option": {1, 2},
        "Bar-1.Surf-1": {LEFT},
        "Surf-1": {RIGHT},
        "Low": {(0.5, 0)},
    }


@pytest.mark.parametrize("word", ['"Bar 1.5"."Set 1"', '"Bar 1.5.Set 1"', '"Bar 1.5".2'])
def test_a_quoted_instance(folder, word):
    text = assembled('*Elset, elset="Set 1"\n2\n', f"*Elset, elset=A\n{word}\n", name='"Bar 1.5"')
    assert groups(folder, text) == {"Set 1": {2}, "A": {2}}


def test_the_assembly_has_its_own_numbers(folder):
    assembly = (
        "*Node\n1, 9., 9., 9.\n*Nset, nset=RP\n1\n*Element, type=MASS, elset=Weight\n1, 1\n"
        "*Element, type=CONN2D2\n2, 1, Bar-1.1\n"
        "*Element, type=DC1D2, elset=Edge\n3, Bar-1.1, Bar-1.11\n"
        "*Elset, elset=Mixed\n1, 2, Bar-1.4\n*Elset, elset=First, instance=Bar-1, generate\n1, 3\n"
    )
    found = groups(folder, assembled("*Elset, elset=Weight\n5\n", assembly))
    assert found == {"Weight": {5}, "Mixed": {4}, "First": {1, 2, 3}, "Edge": {LEFT}}


def test_surfaces_of_surfaces_and_of_shell_edges(folder):
    text = MESH.replace("DC2D4", "DS4") + (
        "*Surface, name=S1\n1, E4\n1, E1\n*Surface, name=S2\n1, E1\n5, E2\n"
        "*Surface, name=Any, combine=union\nS1, s2\n*Surface, name=Both, comb=inter\nS1, S2\n"
        "*Surface, name=Only, combine=difference\nS1, S2\n"
    )
    found = groups(folder, text)
    assert found["Any"] == {LEFT, (0.5, 0), RIGHT}
    assert (found["Both"], found["Only"]) == ({(0.5, 0)}, {LEFT})


@pytest.mark.parametrize(
    ("cards", "doubt", "expected"),
    [
        ("*Elset, elset=A, genrate\n1, 3\n", "line 20: .* no option GENRATE", {"A": {1, 3}}),
        ("*Surface, name=A\n1,\n", "'A' was left out", {}),
        (
            "*Surface, name=A, type=node\n1\n*Surface, name=B, combine=union\nA\n",
            "'B' was left",
            {},
        ),
    ],
)
def test_what_is_left_out_warns(folder, cards, doubt, expected):
    with pytest.warns(fcn.AccuracyWarning, match=doubt):
        assert groups(folder, MESH + cards) == expected


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (MESH + "*El, elset=A\n1\n", "line 20: EL may stand for ELEMENT or ELSET"),
        (MESH + "*Elset, elset=A, in\n1\n", "IN may stand for .*INSTANCE or INTERNAL"),
        (MESH + "*Elg\n1, 2\n", "ELGEN moves or generates"),
        (MESH.replace("*Node", "*Node,\nsys=C"), "NODE moves"),
        (MESH + "*Node\n1, 7., 7.\n", "node 1 is defined twice"),
        (assembled(assembly="*Elset, elset=A, instance=Rod-1\n1\n"), "Rod-1, expected Bar-1"),
        (assembled(assembly="*Elset, elset=A\nRod-1.1\n"), "'Rod-1.1', which it does not define"),
        (assembled(assembly="*Node\n6, 5., 0.\n").replace("6, 5., 0.\n", "", 1), "to node 6,"),
        (assembled(assembly="*Inst, name=Bar-2, part=Bar\n*End Inst\n"), "several parts"),
        (assembled(instance="1., 0., 0.\n").replace(", part", ",\npart"), "INSTANCE moves"),
    ],
    ids=lambda value: "" if "\n" in value else value,
)
def test_refusals(folder, text, cause):
    with pytest.raises(fcn.InputError, match=cause):
        groups(folder, text)
