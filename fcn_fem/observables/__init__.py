"""Numbers to record at every level. Each gives the same value on every rank."""
