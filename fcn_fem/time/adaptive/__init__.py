"""Steps that are chosen during the run, from the error."""
