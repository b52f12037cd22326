"""Approximate nearest neighbours, with a TT cloud as the coarse quantiser. `TTIndex` needs the `ann` extra."""

from ttpc.ann.files.vectors import read_vectors
from ttpc.ann.index import TTIndex

__all__ = ["TTIndex", "read_vectors"]
