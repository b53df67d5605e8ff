"""Formulas given as text: parsed into a tree from a whitelist of syntax, never run as Python."""
