"""PatchCore for anomalib, with a tensor-train point cloud as its memory bank."""

from tt_patchcore.images import read_image
from tt_patchcore.lightning_model import TTPatchcore
from tt_patchcore.maintenance import calibrate, compress, update

__all__ = ["TTPatchcore", "calibrate", "compress", "read_image", "update"]
