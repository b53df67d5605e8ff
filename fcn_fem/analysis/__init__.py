"""The theory of Liao, McLean and Zhang, as functions of a time grid. NumPy and SciPy only."""

from fcn_fem.analysis.checks import Check
from fcn_fem.analysis.convergence import convergence_factor
from fcn_fem.analysis.convolution import caputo, complementary_kernels, kernels
from fcn_fem.analysis.equidistribution import equidistributed
from fcn_fem.analysis.inequalities import complementary_bounds, energy_inequality
from fcn_fem.analysis.profiles import Profile
from fcn_fem.analysis.reports import Report, report
from fcn_fem.analysis.stability import Bound, gronwall_bound, stability_bound
from fcn_fem.analysis.truncation import Consistency, consistency, truncation_error

__all__ = [
    "Bound",
    "Check",
    "Consistency",
    "Profile",
    "Report",
    "caputo",
    "complementary_bounds",
    "complementary_kernels",
    "consistency",
    "convergence_factor",
    "energy_inequality",
    "equidistributed",
    "gronwall_bound",
    "kernels",
    "report",
    "stability_bound",
    "truncation_error",
]
