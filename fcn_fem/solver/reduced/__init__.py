"""Steps in the span of earlier solves."""
