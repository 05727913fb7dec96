"""The public functions. They validate their arguments, call the internals, and give warnings."""
