"""What teaching brings, over several draws of the taught photos, and counted on the defects that were not taught."""

import random
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from sklearn.linear_model import LogisticRegression

from tt_patchcore.benchmark.sets import PhotoSet
from tt_patchcore.images.guard import upright_size
from tt_patchcore.inspection.inspector import Inspector
from tt_patchcore.learning.calibration import scores_of
from tt_patchcore.learning.photos import Photos, Scored
from tt_patchcore.learning.teaching import teach_measured
from tt_patchcore.lightning_model import TTPatchcore
from tt_patchcore.metrics.ranking import Curve
from tt_patchcore.thresholds import threshold_at
from ttpc.support.progress import progress_bar

DRAWS = 5
_USUAL, _OF_EACH_KIND = 5, 3  # taught photos


def trials(model: TTPatchcore, held: Scored, photos: PhotoSet, counts: Sequence[int]) -> list[dict[str, Any]]:
    """A row for each trial and draw. `held` are the good photos that set the model's threshold."""
    with warnings.catch_warnings(action="ignore"), torch.no_grad(), progress_bar("Teaching", DRAWS) as advance:
        bench, rows = _Bench(model, held, photos), list[dict[str, Any]]()
        for draw in range(DRAWS):
            rows += bench.draw(random.Random(draw), counts)
            advance()
    return rows


class _Bench:
    def __init__(self, model: TTPatchcore, held: Scored, photos: PhotoSet) -> None:
        self.model, self.held, self.kinds, self.labels = model, held, photos.kinds, photos.labels
        self.test = Photos(model, keep=False).measure(photos.test, "Measuring")
        self.good, self.bad = ((self.labels == label).nonzero()[:, 0].tolist() for label in (False, True))
        self.untaught = self._judged()
        self.pooled = torch.stack([self._pooled(photo) for _, photo in (*held, *self.test)]).numpy()

    def draw(self, rng: random.Random, counts: Sequence[int]) -> Iterator[dict[str, Any]]:
        bad = rng.sample(self.bad, len(self.bad))
        for count in (count for count in counts if count < len(bad)):
            yield self._row(f"{count} taught", self._teach(bad[:count]), bad[:count])
            yield self._row(f"{count} in a logistic regression", self._logistic(bad[:count]), bad[:count])
        mistaken = [*bad[: _USUAL - 1], rng.choice(self.good)]
        yield self._row(f"{_USUAL} taught, one of them good", self._teach(mistaken), mistaken)
        by_kind = {kind: [row for row in bad if self.kinds[row] == kind] for kind in sorted(set(self.kinds) - {"good"})}
        if len(by_kind) > 1:
            for kind, own in by_kind.items():
                yield self._row(f"{_USUAL} of {kind} taught, the other kinds", self._teach(own[:_USUAL]), own)
            taught = [row for own in by_kind.values() for row in own[:_OF_EACH_KIND]]
            yield self._row(f"{_OF_EACH_KIND} of each kind", self._teach(taught), taught) | self._named(taught)

    def _judged(self) -> tuple[torch.Tensor, torch.Tensor]:
        scores = torch.cat([self.model.model.score(photo) for _, photo in self.test]).cpu()
        return scores, scores_of(self.model, self.test) > float(self.model.post_processor.image_threshold)

    def _teach(self, rows: list[int]) -> tuple[torch.Tensor, torch.Tensor]:
        self.model.model.forget_defects()
        kinds = {self.test[row][0]: self.kinds[row] for row in rows}
        teach_measured(self.model, [self.test[row] for row in rows], kinds, self.held, None)
        return self._judged()

    def _pooled(self, photo: Any) -> torch.Tensor:
        """All that ours knows of a photo: in each view the mean of the ten oddest patches, whitened, and the alarm."""
        inner = self.model.model
        middles, spreads = inner.balance.statistics
        alarms = (inner.view_scores(photo, raised=False)[0].log() - middles) / spreads
        pairs = zip(inner.views, photo.views, strict=True)
        return torch.cat(
            [*(view.taught.unit(view.bank, own.rows[0, :10]).mean(0) for view, own in pairs), alarms]
        ).cpu()

    def _logistic(self, rows: list[int]) -> tuple[torch.Tensor, torch.Tensor]:
        """Its threshold too comes from good photos that it has not seen."""
        held = len(self.held)
        known, labels = self.pooled[[*range(held), *(held + row for row in rows)]], [0] * held + [1] * len(rows)
        regression, unseen = LogisticRegression(class_weight="balanced", max_iter=500), []
        for fold in np.array_split(np.arange(held), min(held, 10)):
            regression.fit(np.delete(known, fold, 0), np.delete(labels, fold))
            unseen += regression.decision_function(known[fold]).tolist()
        scores = torch.tensor(regression.fit(known, labels).decision_function(self.pooled[held:]))
        return scores, scores > threshold_at(torch.tensor(unseen), self.model.post_processor.false_alarm_rate)

    def _row(self, trial: str, judged: tuple[torch.Tensor, torch.Tensor], left_out: list[int]) -> dict[str, Any]:
        good, bad = ([row for row in rows if row not in left_out] for rows in (self.good, self.bad))
        row: dict[str, Any] = {"trial": trial, "defects": len(bad), "good": len(good)}
        for suffix, (scores, flagged) in {"": judged, " before": self.untaught}.items():
            row[f"missed{suffix}"], row[f"false alarms{suffix}"] = int((~flagged[bad]).sum()), int(flagged[good].sum())
            row[f"AUROC{suffix}"] = Curve.from_scores(scores[good + bad], self.labels[good + bad]).roc_area()
        return row

    def _named(self, taught: list[int]) -> dict[str, int]:
        """By each photo's worst region."""
        inspector, named, right = Inspector(self.model), 0, 0
        for row in (row for row in self.bad if row not in taught):
            file, photo = self.test[row]
            regions = inspector.conclude(self.model.model.combine(photo), upright_size(str(file))).regions
            if regions and regions[0].kind is not None:
                named, right = named + 1, right + (regions[0].kind == self.kinds[row])
        return {"named": named, "named rightly": right}
