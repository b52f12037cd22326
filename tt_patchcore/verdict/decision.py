"""The verdict: a frame is defective if its score is above the threshold, or if it is unlike as a whole.

`model(x)`, and so `Inspector`, the server and the exports, reach `decide` through the post-processor's `forward`.
Lightning's loops reach it through a callback.
"""

import warnings
from typing import Any, NamedTuple, Self

import torch
from anomalib.data import Batch, InferenceBatch
from anomalib.post_processing import PostProcessor
from torch import Tensor

from tt_patchcore.verdict.limits import NO_THRESHOLD, has_threshold, verdict_limit

_DECIDING = {"forward", "post_process_batch", "threshold_batch", "normalized_image_threshold"}


class Evidence(NamedTuple):
    """What is known of a batch of frames beside their scores and maps. Another model than ours gives none of it."""

    unlike: Tensor | None = None  # [batch]: defective as a whole, whatever the score
    inside: Tensor | None = None  # [height, width]: the roi
    measured: Any = None  # what the scores were made of


class Findings(InferenceBatch):
    """Raw scores and maps with their evidence. To code written for PatchCore, it is the four fields."""

    evidence = Evidence()

    @classmethod
    def of(cls, scored: Batch | InferenceBatch, evidence: Evidence | None = None) -> Self:
        found = cls(*(getattr(scored, name) for name in cls._fields))
        found.evidence = evidence or getattr(scored, "evidence", cls.evidence)
        return found

    def _replace(self, **fields: Any) -> Self:
        return self.of(super()._replace(**fields), self.evidence)

    @property
    def unlike(self) -> Tensor | None:
        return self.evidence.unlike


def decide(post: PostProcessor, evidence: Evidence, shown: Batch | InferenceBatch) -> InferenceBatch:
    """`shown` is what `post` made of the raw scores and maps. A subclass with a rule of its own keeps its labels."""
    score, label, heat, mask = (getattr(shown, name) for name in InferenceBatch._fields)
    if post.enable_thresholding and not overrides(post, _DECIDING):
        label = score > verdict_limit(post, "image")
        mask = None if heat is None else heat > verdict_limit(post, "pixel")
        if not (torch.compiler.is_compiling() or has_threshold(post)):
            warnings.warn(NO_THRESHOLD, stacklevel=1)
            label = mask = None
    elif label is not None and label.is_floating_point():  # without a threshold, anomalib passes scores off as labels
        label = mask = None
    if evidence.unlike is not None and label is not None:
        # Such a frame may have no odd patch at all. Its score and its mask must agree with its verdict.
        whole = evidence.unlike & ~label
        score = torch.where(whole, 1.0 if post.enable_normalization else 2 * verdict_limit(post, "image"), score)
        label = torch.logical_or(label, whole)
        mask = mask if mask is None else torch.logical_or(mask, whole.reshape(-1, *[1] * (mask.ndim - 1)))
    if evidence.inside is not None:  # normalising lifts the 0 outside, and a high sensitivity would flag it
        heat, mask = heat * evidence.inside, None if mask is None else mask & evidence.inside
    return InferenceBatch(score, label, heat, mask)


def overrides(post: PostProcessor, names: set[str]) -> bool:
    """Whether the user's own class defines any of these."""
    stock = ("anomalib.", "lightning.", "torch.", "tt_patchcore.")
    return any(names & vars(kind).keys() for kind in type(post).__mro__ if not kind.__module__.startswith(stock))


class VerdictWatch:
    """A hook that ends the `forward` of a post-processor which the user gave in `decide`."""

    def __call__(self, post: PostProcessor, inputs: Any, shown: Any) -> InferenceBatch | None:
        evidence = getattr(inputs[0] if inputs else None, "evidence", Evidence())
        return decide(post, evidence, shown) if isinstance(shown, InferenceBatch) else None
