"""Formulas as a C loop over cells. No number is written into it, so new ones compile nothing."""

from collections.abc import Mapping
from typing import NamedTuple

from fcn_fem.model.expressions.tree import Node

Slot = tuple[int, int]  # a species, and 0 for its value or 1 + k for its derivative along axis k
SIGNATURE = (
    "void add_load(int cells, const int *dofs, const double *table, const double *rule, "
    "const double *scales, const double **arrays, const double *numbers, const double *u, "
    "double *load)"
)
LOOP = """#include <math.h>
static inline double larger(double a, double b) {{ return a > b || a != a ? a : b; }}
static inline double smaller(double a, double b) {{ return a < b || a != a ? a : b; }}
static inline double sign(double a) {{ return (a > 0) - (a < 0); }}
#define N {nodes}
#define Q {points}
#define BASIS(a, q, i) table[((a) * Q + ({point})) * N + (i)]
#if defined(__x86_64__) && defined(__GLIBC__) && __GNUC__ >= 12
__attribute__((target_clones("arch=x86-64-v3", "default")))
#endif
{signature} {{
{constants}
  for (long c = 0; c < cells; c++) {{
    double values[{species}][N], sums[{species}][N] = {{{{0}}}};
    for (int i = 0; i < N; i++) {{
      const double *at = u + {species}L * dofs[c * N + i];
{gather}
    }}
    #pragma GCC unroll 4
    for (int q = 0; q < Q; q++) {{
      const double weight = rule[q] * scales[{scale}];
{states}
{body}
      for (int i = 0; i < N; i++) {{
{sums}
      }}
    }}
    for (int i = 0; i < N; i++) {{
      double *at = load + {species}L * dofs[c * N + i];
{scatter}
    }}
  }}
}}
"""
FORMS = {
    "negative": "-{}", "abs": "fabs({})", "min": "smaller({}, {})", "max": "larger({}, {})",
    "**": "pow({}, {})", "where": "{} != 0 ? {} : {}", "not": "{} == 0",
    "and": "{} != 0 && {} != 0", "or": "{} != 0 || {} != 0",
}  # fmt: skip
INFIX = ("+", "*", "/", "<", "<=", ">", ">=", "==", "!=")


class Sizes(NamedTuple):
    """Of a cell. `is_affine` says that one scale serves all its points."""

    species: int
    nodes: int
    points: int
    is_affine: bool
    has_constant_slopes: bool


class Source:
    """The `text` that adds ∫ output·(φ_i or its derivative) to a load, for each of the `outputs`.

    The parts that hold none of the `states` are the caller's: `numbers` if they depend on t alone,
    or else `arrays`, with a value by cell if all their variables are `cellwise`, or else by point.
    """

    def __init__(
        self,
        outputs: Mapping[Slot, Node],
        states: Mapping[str, Slot],
        cellwise: frozenset[str],
        sizes: Sizes,
    ) -> None:
        self.numbers: list[Node] = []
        self.arrays: dict[Node, bool] = {}  # whether by point
        self._states, self._cellwise = states, cellwise
        self._lines: list[str] = []
        self._names: dict[int, str] = {}  # by identity, as equal numbers need not stay so
        self._read: dict[Slot, str] = {}
        results = {slot: self._name(node) for slot, node in outputs.items()}
        constants = [f"const double k{i} = numbers[{i}];" for i in range(len(self.numbers))]
        constants += [f"const double *a{i} = arrays[{i}];" for i in range(len(self.arrays))]
        self.text = LOOP.format(
            **sizes._asdict(),
            signature=SIGNATURE.replace("double *load", "double *restrict load"),
            constants="\n".join(constants),
            point="a ? 0 : q" if sizes.has_constant_slopes else "q",
            scale="c" if sizes.is_affine else "c * Q + q",
            gather=_each("values[{0}][i] = at[{0}];", self._read),
            states="\n".join(
                f"double {name} = values[{s}][0] * BASIS({a}, q, 0);\n"
                f"for (int i = 1; i < N; i++) {name} += values[{s}][i] * {_basis(a)};"
                for (s, a), name in self._read.items()
            ),
            body="\n".join(self._lines),
            sums="\n".join(
                f"sums[{s}][i] += weight * {name} * {_basis(a)};"
                for (s, a), name in results.items()
            ),
            scatter=_each("at[{0}] += sums[{0}][i];", results),
        )

    def _name(self, node: Node) -> str:
        if node.variables <= {"t"}:
            self.numbers.append(node)
            return f"k{len(self.numbers) - 1}"
        if node.variables.isdisjoint(self._states):
            by_point = self.arrays.setdefault(node, not node.variables <= self._cellwise)
            return f"a{list(self.arrays).index(node)}[{'c * Q + q' if by_point else 'c'}]"
        if node.operation == "variable":
            slot = self._states[node.value]
            return self._read.setdefault(slot, "u{}_{}".format(*slot))
        if id(node) not in self._names:
            text = self._operation(node)
            self._names[id(node)] = name = f"v{len(self._lines)}"
            self._lines.append(f"const double {name} = {text};")
        return self._names[id(node)]

    def _operation(self, node: Node) -> str:
        if node.operation == "**" and (power := node.arguments[1].value) in (2, 3, 4):
            return " * ".join([self._name(node.arguments[0])] * int(power))
        parts = [self._name(part) for part in node.arguments]
        if node.operation in INFIX:
            return f" {node.operation} ".join(parts)
        if node.operation in FORMS:
            return FORMS[node.operation].format(*parts)
        return f"{node.operation}({', '.join(parts)})"


def _basis(row: int) -> str:
    return f"BASIS({row}, q, i)"


def _each(line: str, slots: Mapping[Slot, str]) -> str:
    return "\n".join(line.format(species) for species in sorted({s for s, _ in slots}))
