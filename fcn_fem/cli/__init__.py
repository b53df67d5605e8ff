"""The command `fcn-fem` and its case files: a thin caller of the public API."""

from fcn_fem.cli.main import main

__all__ = ["main"]
