"""The index's inner loops, compiled by numba. They check no bounds: their callers own the arrays' sizes."""
