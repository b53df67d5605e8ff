"""What users state: problems, weak forms, memory terms, conditions and data."""

from fcn_fem.requirements import require_dolfinx

require_dolfinx()
