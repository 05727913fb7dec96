"""Reading files, tidying counts, and the named data sets."""
