"""The one time loop and its step solvers: where the time and space layers meet."""
