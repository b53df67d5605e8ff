"""The terms of a `Problem` that depend on its solution."""
