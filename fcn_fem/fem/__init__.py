"""From a model or a weak form to a system of matrices and loads. Knows no time scheme."""

from fcn_fem.requirements import require_dolfinx

require_dolfinx()
