"""What is done about data narrower than a cell: loads are integrated, and the rest warned of."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from fcn_fem.errors import warn
from fcn_fem.fem.instants import at_telling_times
from fcn_fem.fem.scalar import ScalarSpace
from fcn_fem.fem.subgrid.background import BOUNDARY_VALUE, COEFFICIENT, LOAD
from fcn_fem.fem.subgrid.narrow import NarrowParts, narrow_parts
from fcn_fem.fem.subgrid.profiles import Datum, Profile
from fcn_fem.fem.subgrid.support import Support
from fcn_fem.mesh.quadrature import QuadratureBlock
from fcn_fem.model.conditions import Dirichlet, Robin
from fcn_fem.model.expressions.from_ufl import from_ufl
from fcn_fem.model.expressions.separation import separate
from fcn_fem.model.expressions.tree import ONE, Node
from fcn_fem.model.fields import Field
from fcn_fem.model.model import Model

MOST_BOXES = 100_000  # of an adaptive quadrature that is done once
LOAD_ERROR = 0.01  # of a narrow part's mass: a smaller error leaves the usual quadrature in place
OTHER_ERROR = 0.1  # of that mass, and of a coefficient's integral over the element
NARROW = "it has a part narrower than a cell or two"
REFINE = "Refine the mesh there until it spans a few cells"


class Resolution:
    """Compares data with the mesh of `space`, up to the time `end`. All methods are collective."""

    def __init__(self, space: ScalarSpace, end: float) -> None:
        self.space, self.end = space, end
        self._bodies: dict[int, Support] = {}  # by quadrature degree
        self._warned: set[str] = set()
        self.narrow_start: str | None = None  # the place, if the initial data are narrow

    def load(self, field: Field, facets: np.ndarray | None = None) -> Field:
        """`field` itself, or if it is narrow, one whose ∫ f φ_i the usual quadrature gets right.

        Around the narrow parts, f is replaced by its L2 projection on each element's polynomials.
        """
        for support, leaf, datum in self.data(field, facets):
            terms: Sequence[tuple[Node, Datum]] = [(ONE, datum)]
            rest: Datum | None = None
            if isinstance(datum, Node):
                terms, rest = separate(datum)
            elif leaf.nonseparable:
                terms, rest = [], datum
            for factor, shape in terms:
                correction = Correction(self, leaf.name, support, shape, MOST_BOXES)
                if correction.is_needed(0.0):
                    field = replace(
                        field, terms=(*field.terms, (factor, correction)), continuous=False
                    )
            if rest is not None:
                field = self._with_moving(field, support, leaf, rest)
        return field

    def start(self, field: Field) -> Field:
        """The same for the initial data, which count at t = 0 alone."""
        for support, leaf, datum in self.data(field, None, is_nodal=True):
            correction = Correction(self, leaf.name, support, datum, MOST_BOXES)
            if correction.is_needed(0.0):
                field = replace(field, terms=(*field.terms, (ONE, correction)), continuous=False)
                self.narrow_start = correction.place
        return field

    def check(self, model: Model) -> None:
        """Warn of narrow coefficients and boundary values, which no quadrature can make good."""
        for field in (
            model.capacity,
            model.diffusivity,
            model.kappa,
            *model.law_coefficients,
            *model.weights,
        ):
            self._check(field, None)
        for entry in model.diffusivity.entries[:: self.space.dimension + 1] or [model.diffusivity]:
            self._check(entry, None, is_reciprocal=True)  # a barrier is a peak of 1/diffusivity
        for part in model.boundary.of_kind(Robin):
            self._check(part.data["transfer"], part.facets)
        for part in model.boundary.of_kind(Dirichlet):
            self._check(part.data["value"], part.facets, is_nodal=True)

    def warn_once(self, name: str, place: str | None, t: float, consequence: str) -> None:
        if place and name not in self._warned:
            self._warned.add(name)
            when = f" at t = {t:.3g}" if t else ""
            warn(f"{name}: {NARROW} near {place}{when}, {consequence}")

    def _with_moving(self, field: Field, support: Support, leaf: Field, rest: Datum) -> Field:
        correction = Correction(self, leaf.name, support, rest, MOST_BOXES // 2)

        def look(t: float) -> None:
            if correction.place is None:
                correction.is_needed(t)

        at_telling_times(self.space, leaf, self.end, look)
        if correction.place is None:
            return field
        updates = (*field.updates, correction.update)
        return replace(field, nonseparable=(*field.nonseparable, correction), updates=updates)

    def _check(
        self,
        field: Field,
        facets: np.ndarray | None,
        is_reciprocal: bool = False,
        is_nodal: bool = False,
    ) -> None:
        criteria = BOUNDARY_VALUE if is_nodal else COEFFICIENT
        consequence = (
            f"and only its values at the nodes are used. {REFINE}"
            if is_nodal
            else "which the elements cannot follow, so its effect is lost or much overstated. "
            f"{REFINE}, or give it cells of its own"
        )

        def check(support: Support, leaf: Field, datum: Datum) -> None:
            def look(t: float) -> None:
                profile = Profile(datum, t, is_reciprocal)
                if leaf.name not in self._warned and (
                    parts := narrow_parts(support, profile, MOST_BOXES // 4, criteria)
                ):
                    scale = parts.mass if is_nodal else np.maximum(parts.mass, parts.size)
                    is_wrong = (parts.error > OTHER_ERROR * scale) | parts.is_lost & is_nodal
                    self.warn_once(leaf.name, parts.place(is_wrong), t, consequence)

            at_telling_times(self.space, leaf, self.end, look)

        for found in self.data(field, facets, is_nodal):
            check(*found)

    def data(
        self, field: Field, facets: np.ndarray | None, is_nodal: bool = False, extra_degree: int = 0
    ) -> Iterator[tuple[Support, Field, Datum]]:
        """Each scalar within `field` that may vary within an element, and where it acts."""
        space = self.space
        if facets is not None and space.dimension == 1:
            return
        # A finer quadrature is no help to data that may be read at the nodes.
        degree = space.usual_quadrature_degree if is_nodal else space.quadrature_degree
        degree += extra_degree
        for cells, leaf in field.leaves():
            datum: Datum | None = leaf.formulas[0] if leaf.formulas else leaf.unchecked
            if leaf.symbolic is not None:
                datum = from_ufl(leaf.symbolic)
            if datum is None or (isinstance(datum, Node) and datum.variables <= {"t"}):
                continue
            support = Support(space, cells, facets, degree)
            if cells is None and facets is None:
                support = self._bodies.setdefault(degree, support)
            if support.count:
                yield support, leaf, datum


class Correction:
    """The shape P f − f on the elements around the narrow parts of f, and zero elsewhere.

    P is the L2 projection on an element. `place` is that of a narrow part, once one is known.
    """

    def __init__(
        self, owner: Resolution, name: str, support: Support, datum: Datum, most_boxes: int
    ) -> None:
        self.owner, self.name, self.support, self.most_boxes = owner, name, support, most_boxes
        self.profile = Profile(datum, np.nan)
        self.place: str | None = None
        self._parts: NarrowParts | None = None
        self._by_side: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def is_needed(self, t: float) -> bool:
        """Whether the usual quadrature is wrong at time t. Collective."""
        if not isinstance(datum := self.profile.datum, Node) or datum.variables - {"t"}:
            self.update(t)
        if parts := self._parts:
            self.place = parts.place((parts.error > LOAD_ERROR * parts.mass) | parts.is_lost)
        return self.place is not None

    def update(self, t: float) -> None:
        """Get ready to be evaluated at time t. Collective."""
        if t == self.profile.t:
            return
        profile = replace(self.profile, t=t)
        parts = narrow_parts(self.support, profile, self.most_boxes, LOAD)
        self.profile, self._parts, self._by_side = profile, parts, {}
        if parts is None:
            return
        for which, block in self.support.quadrature(parts.elements):
            basis = block.rule.basis[0]
            mass = np.einsum("cq,qi,qj->cij", block.weights, basis, basis)
            # On a facet, the matrix is singular.
            polynomials = np.linalg.pinv(mass, 1e-13) @ parts.moments[which, :, None]
            self._by_side[block.rule.side] = block.cells, polynomials[..., 0]
        cure = "" if profile.has_bounds else ", or give it as an expression"
        consequence = (
            "too fine to be integrated, so its amount may be wrong. Widen it and keep its "
            f"integral, or refine the mesh there{cure}"
        )
        self.owner.warn_once(self.name, parts.place(parts.is_lost), t, consequence)

    def __call__(self, block: QuadratureBlock, t: float) -> np.ndarray | float:
        # Only quadratures are corrected, not the values at nodes.
        if block.rule.side not in self._by_side or not block.rule.weights.any():
            return 0.0
        cells, polynomials = self._by_side[block.rule.side]
        rows = np.searchsorted(cells, block.cells).clip(max=len(cells) - 1)
        is_here, values = cells[rows] == block.cells, np.zeros(block.shape)
        if is_here.any():
            given = np.nan_to_num(self.profile.values(block.x[:, is_here]))
            values[is_here] = polynomials[rows[is_here]] @ block.rule.basis[0].T - given
        return values
