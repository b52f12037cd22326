"""Scoring photos and videos into tables, heat maps and a report."""

import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, Trainer
from torch import Tensor

from tt_patchcore.batches import gather
from tt_patchcore.images.finding import VIDEOS, Paths, find_images
from tt_patchcore.images.reading import UnreadableImageError, read_pages
from tt_patchcore.images.video.decoding import count_frames
from tt_patchcore.images.video.pictures import read_video
from tt_patchcore.inspection.drift import Drift
from tt_patchcore.inspection.inspector import Inspection, Inspector
from tt_patchcore.inspection.report import folder
from tt_patchcore.inspection.report.page import Report
from tt_patchcore.inspection.report.pictures import Picture, stretched
from tt_patchcore.lightning_model import TTPatchcore
from tt_patchcore.verdict.limits import has_threshold
from tt_patchcore.verdict.regions import Region
from ttpc.storage import StrPath
from ttpc.support.checks import check_range
from ttpc.support.progress import progress_bar
from ttpc.support.tables import write_csv


def predict_files(
    model: StrPath | TTPatchcore,
    files: Paths,
    output: StrPath,
    heat_maps: bool = True,
    *,
    report: bool = True,
    min_area: float = 0,
    bit_depth: int | None = None,
    device: str = "auto",
    false_alarm_rate: float | None = None,
    sensitivity: float | None = None,
) -> list[dict[str, Any]]:
    """Inspect `files` (files or folders), and return each one's `file`, `score`, `verdict`, `reason` and `regions`.

    The folder `output` gets `predictions.csv`, `regions.csv`, and unless they are turned off `heat_maps/` and
    `report.html`, in place of those of an earlier run. A file that cannot be scored has only the verdict `error` and
    its `reason`. Each frame of a video has a row, with its `frame` and `seconds`, and so has each page of a file with
    several, with its `frame`. Other arguments are `Inspector`'s.
    """
    output, files = Path(output), find_images(files, doubtful=True)
    inspector = Inspector(
        model, min_area, bit_depth=bit_depth, device=device, false_alarm_rate=false_alarm_rate, sensitivity=sensitivity
    )
    output.mkdir(parents=True, exist_ok=True)
    folder.clear(output)
    page = _empty_report(inspector, model, false_alarm_rate) if report else None

    rows: list[dict[str, Any]] = []
    named = ["kind"] if any(inspector.model.model.views[0].taught.kinds) else []
    drift, drifted = Drift(inspector.model), None
    with progress_bar("Scoring", sum(count_frames(file) if _is_video(file) else 1 for file in files)) as advance:
        for file, map_name in zip(files, folder.map_names(files), strict=True):
            try:
                for row, image, name in _pictures(file, map_name, inspector.bit_depth):
                    found = inspector.inspect(image, row["file"])
                    _draw(inspector, found, row["file"], image, output, name if heat_maps else None, page)
                    verdict = {"score": _rounded(found.score), "verdict": found.verdict, "reason": found.reason or ""}
                    kinds = dict.fromkeys(region.kind for region in found.regions if region.kind)
                    rows.append(row | verdict | {"regions": found.regions} | dict.fromkeys(named, "; ".join(kinds)))
                    if not drifted and (sentence := drift.add(found)):
                        drifted = f"At {row['file']}: {sentence}"
                    advance()
            except UnreadableImageError as error:
                print(error, file=sys.stderr)
                rows.append({"file": str(file), "verdict": "error", "reason": str(error)})
                if page is not None:
                    page.add_error(file, str(error))
                advance()

    has_frames = any(map(_is_video, files)) or any("frame" in row for row in rows)
    columns = ("file", "score", "verdict", "reason", *(("frame", "seconds") if has_frames else ()))
    write_csv(output / "predictions.csv", (*columns, *named), rows)
    regions = (
        {"file": row["file"], **region._asdict(), "peak": _rounded(region.peak), "kind": region.kind or ""}
        for row in rows
        for region in row.get("regions", ())
    )
    write_csv(output / "regions.csv", ("file", *Region._fields, *named), regions)
    if drifted:
        warnings.warn(drifted, stacklevel=2)
    if page is not None:
        page.warning = drifted
        page.write(output / "report.html")
    return rows


class ReportWriter(Callback):
    """When a prediction or a test ends, writes for its files what `tt-patchcore predict` writes.

    A batch holds a photo only as the model sees it, so each file is read and scored a second time.

    Args:
        output: The folder to write to.
        min_area: Regions of fewer pixels are ignored in these files. The engine's own labels and metrics ignore none.
        heat_maps: Whether to write `heat_maps/` too.
    """

    def __init__(self, output: str | Path = "results/predict", min_area: float = 0, heat_maps: bool = True) -> None:
        check_range(min_area, "min_area", 0)
        self.output, self.min_area, self.heat_maps = output, min_area, heat_maps
        self._files: list[str] = []

    def _start(self, trainer: Trainer, pl_module: Any) -> None:
        if not isinstance(pl_module, TTPatchcore):
            raise ValueError(f"ReportWriter works with a TTPatchcore, not a {type(pl_module).__name__}. Remove it.")
        self._files = []

    def _collect(self, trainer: Trainer, pl_module: Any, outputs: Any, batch: Any, *_: Any, **__: Any) -> None:
        if not batch.image_path:
            raise ValueError("ReportWriter needs each image's file. Let the dataset set image_path.")
        self._files += batch.image_path

    def _write(self, trainer: Trainer, pl_module: Any) -> None:
        if (files := gather(trainer, self._files)) and trainer.is_global_zero:
            predict_files(pl_module, files, self.output, self.heat_maps, min_area=self.min_area)

    on_predict_start = on_test_start = _start
    on_predict_batch_end = on_test_batch_end = _collect
    on_predict_end = on_test_end = _write


def _is_video(file: Path) -> bool:
    return file.suffix.lower() in VIDEOS


def _pictures(file: Path, heat_map: Path, bit_depth: int) -> Iterator[tuple[dict[str, Any], Tensor, Path]]:
    """Each picture in a file, after the start of its row and before its heat map's name."""
    maps = heat_map.with_suffix("")
    if _is_video(file):
        for frame, (seconds, image) in enumerate(read_video(file, bit_depth)):
            row = {"file": f"{file} frame {frame} at {seconds:.3f} s", "frame": frame, "seconds": round(seconds, 3)}
            yield row, image, maps / f"{frame:06}.png"
        return
    for page, image in read_pages(file, bit_depth):
        if page is None:
            yield {"file": str(file)}, image, heat_map
        else:
            yield {"file": f"{file} frame {page}", "frame": page}, image, maps / f"{page:06}.png"


def _draw(
    inspector: Inspector,
    found: Inspection,
    name: str,
    image: Tensor,
    output: Path,
    heat_map: Path | None,
    page: Report | None,
) -> None:
    if heat_map is not None or page is not None:
        post = inspector.post_processor
        scaled = has_threshold(post) and post.enable_normalization
        picture = Picture.of(inspector.model, image, found.anomaly_map if scaled else stretched(found.anomaly_map))
        if heat_map is not None:
            picture.save(output / heat_map)
        if page is not None:
            shown = (found.verdict, found.score, picture, found.regions, found.mask)
            rank = found.score + 1e-9 * found.raw_score  # scores are clipped, and an empty frame's raw one is low
            page.add(name, *shown, rank_by=rank, heat_map=heat_map, reason=found.reason)


def _empty_report(inspector: Inspector, source: StrPath | TTPatchcore, rate: float | None) -> Report:
    post = inspector.post_processor
    calibrated = has_threshold(post) and post.enable_thresholding
    notes = [] if isinstance(source, TTPatchcore) else [f"Model: {source}"]
    if not calibrated:
        notes.append("The model has no threshold, so there are no verdicts, and each heat map has its own scale.")
    if rate is not None:
        notes.append(f"The threshold is set for a false-alarm rate of {100 * rate:g}%.")
    if inspector.min_area:
        notes.append(f"Specks of fewer than {inspector.min_area:,.0f} pixels are ignored.")
    if inspector.model.model.roi is not None:
        notes.append("What is dimmed in a heat map was not inspected.")
    return Report("Inspection report", notes, float(post.normalized_image_threshold) if calibrated else None)


def _rounded(value: float) -> float:
    """To the digits that float32 has."""
    return float(f"{value:.7g}")
