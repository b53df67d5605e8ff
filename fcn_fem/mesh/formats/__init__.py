"""One reader a file format. Each returns the `Contents` of a file, and uses no MPI."""
