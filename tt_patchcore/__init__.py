"""PatchCore for anomalib, with a tensor-train point cloud as its memory bank."""

import sys
from typing import TYPE_CHECKING

from tt_patchcore.aliases import Aliases
from ttpc.support.lazy import lazy_names

__all__ = [
    "Inspection",
    "Inspector",
    "Region",
    "ReportWriter",
    "TTPatchcore",
    "audit",
    "calibrate",
    "compress",
    "predict_files",
    "read_image",
    "teach",
    "train",
    "update",
]

if TYPE_CHECKING:
    from tt_patchcore.images.reading import read_image
    from tt_patchcore.inspection.audit import audit
    from tt_patchcore.inspection.inspector import Inspection, Inspector
    from tt_patchcore.inspection.maintenance import calibrate, compress, teach, update
    from tt_patchcore.inspection.predict import ReportWriter, predict_files
    from tt_patchcore.inspection.training import train
    from tt_patchcore.lightning_model import TTPatchcore
    from tt_patchcore.verdict.regions import Region
else:
    __getattr__, __dir__ = lazy_names(
        __name__,
        {
            "Inspection": "inspection.inspector",
            "Inspector": "inspection.inspector",
            "Region": "verdict.regions",
            "ReportWriter": "inspection.predict",
            "TTPatchcore": "lightning_model",
            "audit": "inspection.audit",
            "calibrate": "inspection.maintenance",
            "compress": "inspection.maintenance",
            "predict_files": "inspection.predict",
            "read_image": "images.reading",
            "teach": "inspection.maintenance",
            "train": "inspection.training",
            "update": "inspection.maintenance",
        },
    )

sys.meta_path.append(Aliases())
