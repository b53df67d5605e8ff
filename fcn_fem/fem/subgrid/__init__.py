"""Data that are narrower than a cell."""
