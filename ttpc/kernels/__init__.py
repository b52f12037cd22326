"""All inner loops that numba compiles. They check no bounds: their callers own the arrays' sizes."""
