"""One photo's way through a product: the answer, the record's entry and the page's card."""

import base64
from datetime import UTC, datetime
from typing import Any

import cv2
import numpy as np
from torch import Tensor

from tt_patchcore.images.steps import stretch_of
from tt_patchcore.inspection.report.pictures import Picture, outline, stretched
from tt_patchcore.serving.history import Card, Seen
from tt_patchcore.serving.products import Product
from tt_patchcore.serving.record.photos import new_id
from tt_patchcore.serving.schema import Entry, Region, Result
from tt_patchcore.serving.uploads import Upload

_SIDES = {"good": (192, 48), "defective": (384, 96)}  # of a card's photo and heat; a flagged part is looked at closely
_QUALITY = 75


def judge(product: Product, upload: Upload, heat_map: bool) -> tuple[Result, Entry, Seen]:
    inspector = product.inspector
    image = upload.decoded(inspector.bit_depth)
    found = inspector.inspect(image, "The photo")
    scaled = inspector.post_processor.enable_normalization
    heat = found.anomaly_map if scaled else stretched(found.anomaly_map)
    now, kinds = datetime.now(UTC), [region.kind for region in found.regions if region.kind]
    card: Card = {
        "id": new_id(now),
        "time": now.timestamp(),
        "name": upload.name,
        "part": upload.part,
        "verdict": found.verdict,
        "score": found.score,
        "reason": found.reason,
        "size": found.mask.shape[::-1],
        "regions": len(found.regions),
        "kinds": sorted(set(kinds)),
        "outline": outline(found.mask) if found.regions else "",
        **_pictures(stretch_of(inspector.model.pre_processor)(image), heat, *_SIDES[found.verdict]),
    }
    png = cv2.imencode(".png", cv2.convertScaleAbs(heat, alpha=255))[1].tobytes() if heat_map else None
    both: dict[str, Any] = {name: card[name] for name in ("id", "part", "verdict", "score", "reason")} | {
        "threshold": product.threshold,
        "raw_score": found.raw_score,
        "regions": [Region(**region._asdict(), kind=region.kind) for region in found.regions],
        "drift": product.drift.add(found),
    }
    encoded, digest = base64.b64encode(png).decode() if png else None, product.checkpoint.sha256
    result = Result(**both, model=product.name, checkpoint=product.checkpoint, kept=False, heat_map=encoded)
    entry = Entry(**both, time=now, product=product.name, checkpoint=digest, kind=kinds[0] if kinds else None)
    product.history.add(seen := Seen(card, digest, found.look, result.drift))
    return result, entry, seen


def _pictures(image: Tensor, heat: np.ndarray, photo_side: int, heat_side: int) -> dict[str, str]:
    """From every so many pixels. `Picture.of` reads them all, which for five million takes as long as decoding."""
    step = max(1, max(heat.shape) // photo_side)
    photo = cv2.convertScaleAbs(np.dstack(list(image.numpy()[:, ::step, ::step])), alpha=255)
    levels = cv2.convertScaleAbs(heat[::step, ::step], alpha=254)  # the last level means "not inspected"
    return Picture(photo, levels).embedded(photo_side, heat_side, _QUALITY)
