"""Reading image files, guarding anomalib's loaders, and pre-processing."""

from tt_patchcore.images.reading import read_image

__all__ = ["read_image"]
