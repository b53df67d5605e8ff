"""What runs the solver many times."""
