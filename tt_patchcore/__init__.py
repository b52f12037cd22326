"""PatchCore for anomalib, with a tensor-train point cloud as its memory bank."""

import sys
from typing import TYPE_CHECKING

from tt_patchcore.aliases import Aliases
from ttpc.support.lazy import lazy_names

__all__ = ["TTPatchcore", "calibrate", "compress", "read_image", "update"]

if TYPE_CHECKING:
    from tt_patchcore.images.reading import read_image
    from tt_patchcore.inspection.maintenance import calibrate, compress, update
    from tt_patchcore.lightning_model import TTPatchcore
else:
    __getattr__, __dir__ = lazy_names(
        __name__,
        {
            "TTPatchcore": "lightning_model",
            "calibrate": "inspection.maintenance",
            "compress": "inspection.maintenance",
            "read_image": "images.reading",
            "update": "inspection.maintenance",
        },
    )

sys.meta_path.append(Aliases())
