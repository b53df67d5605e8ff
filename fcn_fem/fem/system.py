"""What the time loop solves: Σ_j M_j (k_j ∗ u′) + K u − F − N(u) = 0, with some u given."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np

from fcn_fem.fem.affine import AffineOperator, Scaled
from fcn_fem.fem.forcing import Forcing
from fcn_fem.fem.space import Space, diagonal
from fcn_fem.model.data import DataReader
from fcn_fem.model.expressions.tree import ZERO, Node, apply, number
from fcn_fem.parallel import largest
from fcn_fem.time.kernels import Kernel
from fcn_fem.time.memory import Memory

if TYPE_CHECKING:
    from fcn_fem.fem.bounds import Bounds

SHARE_STEPS = 4  # to a doubling, in the table of the kernels' weights
RANK_RATIO = 1e-8  # by which a kernel yields, at the first instant, to one of a higher order


class Nonlinearity(Protocol):
    """N(u, t). All methods are collective."""

    is_symmetric: bool  # of its Jacobian
    is_smooth: bool  # or else it holds roots, whose slopes change too fast for an old Jacobian
    may_switch: bool  # or peak, over a range of u that one step can pass
    may_jump: bool  # at some value of u
    denominators: list[str]  # the law of each that holds u, and may pass through 0

    def load(self, u: np.ndarray, t: float) -> np.ndarray:
        """The owned entries of N."""

    def jacobian(self, u: np.ndarray, t: float, picard: bool = False) -> Any:
        """The derivative of N, in a matrix that the next call overwrites.

        Or else the matrix of `picard`'s iteration, which is slower but converges from afar.
        """

    def sign_changes(self, a: np.ndarray, b: np.ndarray, t: float) -> np.ndarray:
        """For each of the `denominators`, whether its sign differs anywhere between two states."""

    def check(self, u: np.ndarray, t: float) -> None:
        """Raise a `StepFailure` if the laws make no sense for this solution."""


class StartSolver(Protocol):
    """The solves that a system may need for its start. All are collective."""

    def of(self, system: "System") -> "StartSolver":
        """The same for another system."""

    def solve(self, matrix: Scaled, rhs: np.ndarray, kind: str) -> np.ndarray:
        """With zeros at the fixed unknowns. `kind` is "ritz" or "l2"."""

    def instant(self, u: np.ndarray, leads: np.ndarray) -> np.ndarray:
        """The v with Σ leads_j M_j (v − u) + R(v, 0) = 0."""


@dataclass(frozen=True)
class Start:
    """The vector `u` at level 0, and the `projection` that made it.

    Data that disagree with the boundary values lose a layer at once. `lost` has that layer's load
    at the fixed nodes, a row for each kernel. Totals and fluxes count it in to stay second order.
    Waves start at the `rate`. `given` has the data at the nodes, before any projection.
    """

    u: np.ndarray
    projection: str
    is_rough: bool
    lost: np.ndarray | None = None
    rate: np.ndarray | None = None
    given: np.ndarray | None = None


class GrowthTerm(NamedTuple):
    """A term of K makes u grow at a rate between `least` and `most` times its `factor`."""

    factor: Node
    least: float
    most: float


class Growth(NamedTuple):
    """Bounds on the growth rate of a mode, against the reference mass.

    They are the `terms` if K splits, or else `at` each time. `is_all` says that nothing else in
    the step matrix changes with time.
    """

    terms: tuple[GrowthTerm, ...] = ()
    at: Callable[[float], float] | None = None
    is_all: bool = False
    name: str = "kappa"  # of its cause, for messages


class NullVector(NamedTuple):
    """A `vector` that may be added to any solution, such as a constant pressure.

    The solution that we take has `weights`·u = 0, where `weights`·`vector` = 1.
    """

    vector: np.ndarray
    weights: np.ndarray


class System(ABC):
    """A problem, assembled for a run up to `end`. It knows no time scheme. All is collective.

    The `masses` M_j, the `stiffness` K, the `load` F and the `values` at the `fixed` unknowns are
    sums of factors of time and assembled terms, as far as they split. The matrices keep the rows
    of the fixed unknowns, because fluxes are read from them. `mass` is the reference by which
    `memory` weighs its kernels; with one kernel it is that kernel's M.
    """

    masses: list[AffineOperator]
    mass: AffineOperator
    memory: Memory
    forcing: Forcing
    fixed: np.ndarray
    fixed_with_ghosts: np.ndarray
    nonlinearity: Nonlinearity | None = None
    null_space: tuple[NullVector, ...] = ()
    is_symmetric = False  # of the M_j and K
    is_closed = False  # the columns of K sum to zero, and the solvers hold the total exactly
    is_diffusive = True  # one scalar, whose M_j are weighted L2 products
    suits_krylov = True  # or else its steps need LU
    calls_back = False  # whether any datum is the user's own function of time

    def __init__(self, space: Space, end: float) -> None:
        self.space, self.end = space, end
        self.stiffness, self.load, self.values = (AffineOperator() for _ in range(3))
        self.is_differential = np.ones(len(space.fields), dtype=bool)  # by field

    @property
    @abstractmethod
    def reader(self) -> DataReader:
        """Reads more data, such as an observable's, on the system's domain."""

    @property
    def parameters(self) -> Mapping[str, float]:
        """The names that formulas may use."""
        return {}

    @property
    def kept_bounds(self) -> "Bounds | None":
        """Those that the discrete solution must keep, if there are any."""
        return None

    @abstractmethod
    def start(self, solver: StartSolver) -> Start:
        """Level 0. It may add to the load, so it comes before any step."""

    @abstractmethod
    def growth(self) -> Growth:
        """How fast K can make u grow."""

    @abstractmethod
    def row_sums(self) -> AffineOperator:
        """K·1 from the data, free of the rounding in K."""

    @abstractmethod
    def check(self, t: float) -> None:
        """Raise if the data are not fit for a step at `t`."""

    @abstractmethod
    def show_time(self, t: float) -> None:
        """Tell the user's own objects the time of the level that is handed out."""

    @abstractmethod
    def settings(self) -> dict[str, dict[str, Any]]:
        """Plain values that a resumed run must share, under "mesh", "model" and "parameters"."""

    @abstractmethod
    def fingerprint(self, levels: np.ndarray, end: float) -> dict[str, dict[str, list[Any]]]:
        """Weighted sums of the data, for a run that has taken `levels` on its way to `end`."""

    @property
    def has_steady_matrices(self) -> bool:
        return all(part.is_steady for part in (*self.masses, self.stiffness))

    @property
    def has_affine_matrices(self) -> bool:
        return not any(part.nonseparable for part in (*self.masses, self.stiffness))

    def vector(self, parts: Scaled, size: int) -> np.ndarray:
        return sum((scale * array for scale, array in parts), np.zeros(size))

    def apply(self, parts: Scaled, u: np.ndarray) -> np.ndarray:
        """The owned entries of a sum of matrices times `u`."""
        products = [self.space.product(matrix, u, scale=scale) for scale, matrix in parts]
        return functools.reduce(np.add, products) if products else np.zeros(self.space.owned)

    def linearised(self, u: np.ndarray, t: float) -> Scaled:
        """K − N′(u). It holds until the next Jacobian is made."""
        slope = [] if self.nonlinearity is None else [(-1.0, self.nonlinearity.jacobian(u, t))]
        return [*self.stiffness.at(t), *slope]

    def storage(self, leads: np.ndarray, t: float) -> Scaled:
        """Σ leads_j M_j(t)."""
        return weighted(leads, [mass.at(t) for mass in self.masses])

    def restrict(self, residual: np.ndarray) -> np.ndarray:
        """Take out of `residual`, in place, what no change of the free unknowns can balance."""
        residual[self.fixed] = 0
        for vector, weights in self.null_space:
            residual -= self.space.dot(vector, residual) * weights
        return residual

    def centred(self, u: np.ndarray) -> np.ndarray:
        """`u` without its part in the null space."""
        for vector, weights in self.null_space:
            u = u - self.space.dot(weights, u) * vector
        return u

    def typical_times(self) -> list[float]:
        """Times at which to judge M and K before a run. A callable is not asked ahead."""
        if self.calls_back and not self.has_affine_matrices:
            return [1e-9 * self.end]
        shares = [0.618] if self.has_steady_matrices else [0.013, 0.618, 0.987]
        return [share * self.end for share in shares]

    def diagonal(self, operator: AffineOperator, t: float) -> np.ndarray:
        """The owned diagonal entries."""
        return self.vector([(c, diagonal(part)) for c, part in operator.at(t)], self.space.owned)

    def diagonals(self, t: float) -> tuple[np.ndarray, np.ndarray]:
        """Those of the reference mass and of K."""
        return self.diagonal(self.mass, t), self.diagonal(self.stiffness, t)

    def _memory(self, kernels: list[Kernel], has_constraints: bool = False) -> Memory:
        """With the shares diag M_j / diag M, rounded down so that few rows are left."""
        shares = np.ones((1, 1))
        if len(kernels) > 1:
            t = self.typical_times()[0]
            whole, *parts = np.abs([self.diagonal(m, t) for m in (self.mass, *self.masses)])
            ratios = np.transpose(parts)[whole > 0] / whole[whole > 0, None]
            # Against each kernel's largest, or the rounding would depend on the units.
            tops = np.array([largest(self.space.comm, column) for column in ratios.T]).clip(1e-300)
            with np.errstate(divide="ignore"):
                rows = np.unique(np.floor(SHARE_STEPS * np.log2(ratios / tops) + 1e-6), axis=0)
            rows = np.unique(np.vstack(self.space.comm.allgather(rows)), axis=0)
            shares = tops * 2 ** (rows / SHARE_STEPS) if len(rows) else np.ones((1, len(kernels)))
        return Memory(tuple(kernels), shares, has_constraints)

    def instant_weights(self) -> np.ndarray:
        """Weights of the M_j at the first instant, in which a higher order outweighs any lower."""
        kernels = self.memory.kernels
        highest = np.array([kernel.orders.max() for kernel in kernels])
        sizes = [k.weights @ (k.orders == top) for k, top in zip(kernels, highest, strict=True)]
        ranks = np.unique(-highest, return_inverse=True)[1]
        ratio = max(RANK_RATIO, 1e-100 ** (1 / len(kernels)))
        return sizes * self.end**-highest * ratio**ranks

    def remember_jump(self, kernel: Kernel, load: np.ndarray) -> None:
        """Add k(t)·`load`, which is M (u0 − u(0)): the kernel's memory of a jump at t = 0.

        With one kernel the projection of the start makes that load vanish. With several it cannot.
        """
        t = Node("variable", value="t")
        parts = [
            apply(
                "*",
                apply("*", number(weight / math.gamma(1 - order)), apply("**", t, number(-order))),
                apply("exp", apply("*", number(-rate), t)),
            )
            for weight, order, rate in kernel.parts
            if order < 1
        ]
        if parts:
            load[self.fixed] = 0
            factor = apply("where", apply(">", t, ZERO), apply("+", *parts), ZERO)
            self.load.add_term("initial", factor, [(1.0, load)])


def weighted(weights: np.ndarray, sums: list[Scaled]) -> Scaled:
    """Σ weights_j sums_j."""
    pairs = zip(np.ravel(weights).tolist(), sums, strict=True)
    return [(weight * scale, part) for weight, parts in pairs for scale, part in parts]
