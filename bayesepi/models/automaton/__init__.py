"""The CA-SUIR automaton of Wang et al.: SUIR in every cell, and movement between neighbours."""
