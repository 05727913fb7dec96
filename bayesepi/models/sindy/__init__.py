"""SINDy, the sparse identification of nonlinear dynamics: equations learnt from the counts."""
