"""From a `FormProblem` to a system."""
