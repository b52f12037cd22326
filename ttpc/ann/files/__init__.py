"""Files of vectors and of neighbour ids."""

from ttpc.ann.files.vectors import Vectors, read_vectors

__all__ = ["Vectors", "read_vectors"]
