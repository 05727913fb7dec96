"""Where regions lie: their neighbours, their squares of a lattice, and their outlines."""
