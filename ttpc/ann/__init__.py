"""Approximate nearest neighbours, with a TT cloud as the coarse quantiser. `TTIndex` needs the `ann` extra."""

from typing import TYPE_CHECKING

from ttpc.support.lazy import lazy_names

if TYPE_CHECKING:
    from ttpc.ann.files.vectors import read_vectors
    from ttpc.ann.index import TTIndex

__all__ = ["TTIndex", "read_vectors"]

__getattr__, __dir__ = lazy_names(__name__, {"TTIndex": "index", "read_vectors": "files.vectors"})
