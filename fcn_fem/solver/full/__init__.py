"""Steps on all the unknowns, by KSP and SNES."""
