"""PatchCore for anomalib, with a tensor-train point cloud as its memory bank."""

import sys

from tt_patchcore.aliases import Aliases
from tt_patchcore.images import read_image
from tt_patchcore.inspection.maintenance import calibrate, compress, update
from tt_patchcore.lightning_model import TTPatchcore

__all__ = ["TTPatchcore", "calibrate", "compress", "read_image", "update"]

sys.meta_path.append(Aliases())
