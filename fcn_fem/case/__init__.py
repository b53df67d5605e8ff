"""The case file: its keys, and reading and writing it."""
