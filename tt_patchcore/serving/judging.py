"""One photo's way through a product: the verdict, the page's card, and the kept copy."""

import base64
import time

import cv2
import numpy as np
from torch import Tensor

from tt_patchcore.images.steps import stretch_of
from tt_patchcore.inspection.report.pictures import Picture, outline, stretched
from tt_patchcore.serving.history import Card
from tt_patchcore.serving.keep import Keep, new_id
from tt_patchcore.serving.products import Product
from tt_patchcore.serving.schema import Region, Result
from tt_patchcore.serving.uploads import Upload

_SIDES = {"good": (192, 48), "defective": (384, 96)}  # of a card's photo and heat; a flagged part is looked at closely
_QUALITY = 75


def judge(product: Product, upload: Upload, keep: Keep | None, heat_map: bool) -> Result:
    inspector = product.inspector
    image = upload.decoded(inspector.bit_depth)
    found = inspector.inspect(image, "The photo")
    scaled = inspector.post_processor.enable_normalization
    heat = found.anomaly_map if scaled else stretched(found.anomaly_map)
    card: Card = {
        "id": new_id(),
        "time": time.time(),
        "name": upload.name,
        "verdict": found.verdict,
        "score": found.score,
        "reason": found.reason,
        "size": found.mask.shape[::-1],
        "regions": len(found.regions),
        "kinds": sorted({region.kind for region in found.regions if region.kind}),
        "outline": outline(found.mask) if found.regions else "",
        **_pictures(stretch_of(inspector.model.pre_processor)(image), heat, *_SIDES[found.verdict]),
    }
    kept = (
        keep is not None and found.verdict == "defective" and keep.add(product.name, card, upload.data, upload.suffix)
    )
    product.history.add(card)
    png = cv2.imencode(".png", cv2.convertScaleAbs(heat, alpha=255))[1].tobytes() if heat_map else None
    return Result(
        verdict=card["verdict"],
        score=found.score,
        threshold=product.threshold,
        raw_score=found.raw_score,
        regions=[Region(**region._asdict(), kind=region.kind) for region in found.regions],
        reason=found.reason,
        drift=product.drift.add(found),
        model=product.name,
        checkpoint=product.checkpoint,
        id=card["id"],
        kept=kept,
        heat_map=base64.b64encode(png).decode() if png else None,
    )


def _pictures(image: Tensor, heat: np.ndarray, photo_side: int, heat_side: int) -> dict[str, str]:
    """From every so many pixels. `Picture.of` reads them all, which for five million takes as long as decoding."""
    step = max(1, max(heat.shape) // photo_side)
    photo = cv2.convertScaleAbs(np.dstack(list(image.numpy()[:, ::step, ::step])), alpha=255)
    levels = cv2.convertScaleAbs(heat[::step, ::step], alpha=254)  # the last level means "not inspected"
    return Picture(photo, levels).embedded(photo_side, heat_side, _QUALITY)
