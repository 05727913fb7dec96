"""Compiled solvers with hand-written or generated gradients (adjoints).

They integrate differential equations, run the renewal and branching recursions, and map standard
Normal vectors to Gaussians. Each is a "kernel": the source of a Numba module with two functions.

- `forward(values, constants)` returns the output, and a "tape" of intermediate results.
- `backward(values, constants, tape, weights)` returns the gradient of Σ weights × output by
`values`, which is the vector-Jacobian product.

A kernel may also define `many`, which gives the output for a batch of inputs.
"""
