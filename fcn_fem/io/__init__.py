"""The files of a run, and measured tables."""
