"""The Lightning model: its arguments, its parts, and `model(x)`."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from anomalib import PrecisionType
from anomalib.data import InferenceBatch
from anomalib.metrics import Evaluator
from anomalib.models import Patchcore
from anomalib.post_processing import PostProcessor
from anomalib.pre_processing import PreProcessor
from anomalib.visualization import Visualizer
from torch import Tensor, nn
from torchvision.transforms import v2

from tt_patchcore.bank.settings import BankSettings
from tt_patchcore.bank.thinning import store_for
from tt_patchcore.checkpoints import CheckpointMixin
from tt_patchcore.engine import components
from tt_patchcore.engine.saved_state import Restorer
from tt_patchcore.export.mixin import ExportMixin
from tt_patchcore.features.backbones import Recipe, describe, parse_views
from tt_patchcore.features.bfloat16 import Bfloat16Copy
from tt_patchcore.features.normalisation import IMAGENET, Normalisation
from tt_patchcore.images.alterations import parse_tolerate
from tt_patchcore.images.reading import check_bit_depth
from tt_patchcore.images.roi import Roi
from tt_patchcore.images.steps import flatten, parse_image_size, steps_of
from tt_patchcore.loops import Loops
from tt_patchcore.metrics.evaluator import default_evaluator
from tt_patchcore.thresholds import FalseAlarmPostProcessor, check_rate, clear_thresholds
from tt_patchcore.torch_model import SAME_SHAPE, Features, TTPatchcoreModel
from tt_patchcore.view import View, is_traced
from ttpc import TTCloud
from ttpc.support.checks import check_range, positive_int

_FOR_FEW = {"rounds": 4, "sweeps": 1}
_BRIGHTEST = 1e15  # for the sum of an image's values: far beyond any photo's


class TTPatchcore(CheckpointMixin, ExportMixin, Loops):
    """PatchCore whose memory bank is a tensor-train point cloud.

    Args:
        backbone: A timm model, `facebook/dinov2-small`, or a module.
        layers: The layers whose features make a patch. By default layer2 and layer3, or DINOv2's or Lite0's own.
        pre_trained: Use pretrained weights. They are downloaded when first needed, unless a checkpoint brings them.
        coreset_sampling_ratio: The bank gets as many parameters as a coreset of this share of the patches.
        num_neighbors: Neighbours that reweight the image score; 1 leaves the largest patch distance. DINOv2, and a
            model with several views, score by the mean of the worst 1% of the patches instead.
        precision: `float32`, `float16` or `bfloat16`, for the backbone. `bfloat16` keeps the weights in float32, and
            computes in float32 too on a device that has no instructions for it.
        pre_processor: As in anomalib: a module, or whether to use the default one.
        post_processor: Likewise.
        evaluator: Likewise.
        visualizer: Likewise.
        bank_bytes: The most bytes that the banks may take together. Overrides `coreset_sampling_ratio`.
        bank_dtype: `float32`, `float16`, `int8` or `int4`, for storing the bank. By default float32, or float16 with
            that `precision`.
        whiten: Shrink the few axes along which good patches vary most. Without it, distances are PatchCore's.
        solver: `als`, or `paper` for the paper's Riemannian SGD.
        solver_options: Options of that solver, as for `ttpc.fit`.
        seed: Seeds the solver, and torch when training starts. By default the solver draws one from torch.
        backbone_weights: A local `.safetensors` or `.pth` file of weights, or a folder with one for each view.
        false_alarm_rate: Set the threshold so that this share of good images exceeds it. By default the threshold
            maximises F1, or uses a rate of 0.05 if validation has no defects.
        bit_depth: How many bits of a 16-bit file the camera fills.
        spill_dir: Where embeddings wait during training. By default, the system's temporary folder.
        bounded_metrics: Compute the pixel threshold and the default pixel metrics from histograms, in fixed memory.
        image_size: What photos are resized to: one side, or (height, width). By default they keep their shape, with
            the pixels of a square of 256, or 448 for DINOv2; a strip's short side keeps 256.
        roi: An image that is white where photos are to be inspected. It is drawn on a photo, at any resolution.
        position_weight: How much a patch's place in the image counts, for parts held in a fixture. 0 is off; try 1.
        extra_views: More backbones, each with its own bank; the view that is most alarmed gives the score. Each is a
            name, or a mapping with `backbone`, `layers` and `backbone_weights`.
        tolerate: Changes of the camera to learn as normal, from altered copies of the training photos: any of `light`,
            `jpeg`, `focus`, `tilt` and `rotation`.
        known_defects: A folder of defective parts' photos to learn in training. Its sub-folders name their kinds.
        smallest_defect: Its width in the photo's pixels. Photos are then seen large enough for it, in tiles if need be.
        view_sizes: For each view, the side of the square whose pixels it sees, in place of its usual one.
    """

    model: TTPatchcoreModel
    pre_processor: Any
    tolerate: Sequence[str] = ()

    def __init__(
        self,
        backbone: str | nn.Module = "wide_resnet50_2",
        layers: Sequence[str] | None = None,
        pre_trained: bool = True,
        coreset_sampling_ratio: float = 0.01,
        num_neighbors: int = 9,
        precision: str | PrecisionType = PrecisionType.FLOAT32,
        pre_processor: nn.Module | bool = True,
        post_processor: nn.Module | bool = True,
        evaluator: Evaluator | bool = True,
        visualizer: Visualizer | bool = True,
        *,
        bank_bytes: int | None = None,
        bank_dtype: str | None = None,
        whiten: bool = True,
        solver: str = "als",
        solver_options: dict[str, Any] | None = None,
        seed: int | None = None,
        backbone_weights: str | Path | None = None,
        false_alarm_rate: float | None = None,
        bit_depth: int = 16,
        spill_dir: str | Path | None = None,
        bounded_metrics: bool = False,
        image_size: int | tuple[int, int] | None = None,
        roi: str | Path | None = None,
        position_weight: float = 0.0,
        extra_views: Sequence[str | Mapping[str, Any]] = (),
        tolerate: Sequence[str] = (),
        known_defects: str | Path | None = None,
        smallest_defect: float | None = None,
        view_sizes: Sequence[int] | None = None,
    ) -> None:
        precision = str(getattr(precision, "value", precision)).lower()
        precision = precision.removeprefix("torch.")
        if precision not in ("float32", "float16", "bfloat16"):
            raise ValueError(f"precision must be 'float32', 'float16' or 'bfloat16', got {precision!r}.")
        weights = "float16" if precision == "float16" else "float32"
        dtype = str(bank_dtype or weights).removeprefix("torch.")
        settings = BankSettings(
            coreset_sampling_ratio, bank_bytes, dtype, whiten, solver, solver_options or {}, position_weight
        )
        check_rate(false_alarm_rate)
        check_bit_depth(bit_depth)
        tolerate, extra_views = parse_tolerate(tolerate), parse_views(extra_views)
        if backbone_weights and Path(backbone_weights).is_dir():
            extra_views = [
                view | {"backbone_weights": view["backbone_weights"] or backbone_weights} for view in extra_views
            ]
        if image_size is not None:
            image_size = parse_image_size(image_size)
            if pre_processor is not True:
                raise ValueError("Give image_size or pre_processor, not both: a pre-processor sets the size itself.")
        if smallest_defect is not None:
            check_range(smallest_defect, "smallest_defect", 1)
        region = None if roi is None else Roi.read(roi)
        network, backbone = backbone, describe(backbone)  # the parent takes its hyperparameters from this frame
        others = [View(pre_trained=pre_trained, spill_dir=spill_dir, **view) for view in extra_views]
        model = TTPatchcoreModel(layers, network, pre_trained, num_neighbors, backbone_weights, spill_dir, others)
        model.to(getattr(torch, weights))
        for view in model.views:
            view.bfloat16_copy = Bfloat16Copy(view.feature_extractor) if precision == "bfloat16" else None
            view.roi, view.learns_positions = region, position_weight > 0
            view.embedding_store = store_for(settings, spill_dir)

        arguments = (pre_processor if image_size is None else None, post_processor, evaluator, visualizer)
        defaults = [name for name, value in zip(components.NAMES, arguments, strict=True) if value is True]
        if image_size:  # a size that is given holds for every view
            pre_processor = self.configure_pre_processor(image_size)
        elif pre_processor is True:
            pre_processor = self._own_pre_processor(model, view_sizes)
        if evaluator is True and bounded_metrics:
            evaluator = default_evaluator(bounded=True)

        # Patchcore's own __init__ would only build, and download, a model that is replaced here.
        super(Patchcore, self).__init__(pre_processor, post_processor, evaluator, visualizer)
        self.hparams.update(backbone=backbone, layers=list(model.layers), precision=precision, bank_dtype=dtype)
        self.hparams.update(view_sizes=view_sizes and list(view_sizes))
        self.hparams.update(image_size=image_size, extra_views=extra_views, tolerate=tolerate)
        self.model, self.tolerate, self.known_defects = model, tolerate, known_defects
        self.pre_processor = components.normalising(self.pre_processor, model.normalisation)
        self.coreset_sampling_ratio = coreset_sampling_ratio
        self.bit_depth = bit_depth
        self._settings, self._seed = settings, seed
        self.restorer = Restorer(self, {name: getattr(self, name) for name in defaults})
        components.connect(self)
        if false_alarm_rate is not None:
            if not isinstance(self.post_processor, FalseAlarmPostProcessor):
                raise ValueError("false_alarm_rate needs the default post-processor. Leave post_processor=True.")
            self.post_processor.false_alarm_rate = false_alarm_rate

    def _own_pre_processor(self, model: TTPatchcoreModel, sizes: Sequence[int] | None) -> PreProcessor:
        """For a square frame of the largest view's size, until training has seen the photos."""
        if sizes is not None and len(sizes) != len(model.views):
            raise ValueError(f"view_sizes has {len(sizes)} sizes for {len(model.views)} views. Give one for each.")
        for view, size in zip(model.views, sizes or (), strict=False):
            view.recipe = dataclasses.replace(view.recipe, image_size=parse_image_size(size)[0])
        side = max(view.recipe.image_size for view in model.views)
        for view in model.views:
            view.zoom = view.recipe.image_size / side
        pre_processor = self.configure_pre_processor(*[(side, side)] * (side != Recipe.image_size))
        steps, free = steps_of(pre_processor), all(view.recipe.tiling for view in model.views)
        stock = type(self).configure_pre_processor.__module__ == __name__
        if not (free and stock):
            return pre_processor
        steps[0].follows_photos = True  # nobody chose the size, so training may change it
        return PreProcessor(v2.Compose(steps))

    @property
    def num_neighbors(self) -> int:
        return self.model.num_neighbors

    @num_neighbors.setter
    def num_neighbors(self, count: int) -> None:
        self.model.num_neighbors = positive_int(count, "num_neighbors")

    @property
    def cloud(self) -> TTCloud:
        """The first view's fitted cloud. Its points are whitened patches, unless `whiten=False`."""
        return self.model.bank.cloud

    @property
    def bank_nbytes(self) -> int:
        """Every byte that a checkpoint holds of the fitted banks: the clouds, the whitening, taught defects."""
        return sum(view.bank.nbytes + view.taught.nbytes for view in self.model.views)

    @classmethod
    def configure_pre_processor(
        cls, image_size: tuple[int, int] | None = None, center_crop_size: tuple[int, int] | None = None
    ) -> PreProcessor:
        """The parent's. A model that is given it normalises as its own backbone was trained."""
        *steps, _ = flatten(super().configure_pre_processor(image_size, center_crop_size).transform)
        return PreProcessor(v2.Compose([*steps, IMAGENET.step()]))

    @staticmethod
    def configure_post_processor() -> PostProcessor:
        return FalseAlarmPostProcessor()

    @staticmethod
    def configure_evaluator() -> Evaluator:
        return default_evaluator()

    def forget_training(self) -> None:
        """Be ready to learn from the first photo."""
        if self.hparams.get("smallest_defect") and not self.model.views[0].in_tiles:
            raise ValueError(
                "smallest_defect chooses the scale from the photos' files, for a backbone that takes any size. Leave "
                "image_size and pre_processor out, and use one of anomalib's data modules; or give image_size instead."
            )
        self.model.forget_embeddings()
        self.model.forget_photos()
        self.model.forget_defects()
        self.model.train()  # a model loaded or left in evaluation mode would score, not collect
        clear_thresholds(self.post_processor)
        if Normalisation.of(steps_of(self.pre_processor)) == IMAGENET != (own := self.model.normalisation):
            warnings.warn(
                f"The pre-processor normalises by ImageNet's mean and spread, and {self.model.backbone} was trained "
                f"with mean={list(own.mean)} and std={list(own.std)}. Give those, or leave the pre-processor out.",
                stacklevel=1,
            )

    def check_budget(self, features: Features) -> None:
        """Refuses too small a bank as soon as the first patches tell their width."""
        for own in features.views:
            self.model.share_of(self._settings).split_budget(*own.rows.shape[1:])

    def fit_banks(self, few: bool = False) -> None:
        """Of `few` photos the solver's samples take in most patches, and further rounds find no rare ones."""
        settings = self._bank_settings()
        if few and settings.solver == "als":
            settings = dataclasses.replace(settings, solver_options={**_FOR_FEW, **settings.solver_options})
        self.model.fit_bank(settings, self._draw_seed(), self._processes > 1)
        self._is_fitted = torch.tensor([True], device=self.device)

    @property
    def _processes(self) -> int:
        return 1 if self._trainer is None else self._trainer.world_size

    def _bank_settings(self) -> BankSettings:
        return dataclasses.replace(self._settings, ratio=self.coreset_sampling_ratio)

    def _draw_seed(self) -> int:
        return int(torch.randint(1 << 31, (), device="cpu")) if self._seed is None else self._seed

    def forward(self, batch: Tensor, *args: Any, **kwargs: Any) -> InferenceBatch:
        """A photo with a NaN or infinite pixel gets the highest score. A graph cannot raise, and NaN would pass."""
        if self.model.training or not batch.is_floating_point():
            return super().forward(batch, *args, **kwargs)
        sound = torch.linalg.vector_norm(batch.float(), 1, (1, 2, 3)) < _BRIGHTEST  # false for NaN, in any runtime
        if torch.compiler.is_exporting() and self.model.shapes:  # nor can it refuse a photo that it would squash
            shape = batch.new_ones(batch.shape[3]).sum().log() - batch.new_ones(batch.shape[2]).sum().log()
            sound = sound & ((shape - batch.new_tensor(self.model.shapes).log()).abs().amin(0) <= SAME_SHAPE)
        if not is_traced() and sound.all():
            return super().forward(batch, *args, **kwargs)
        batch = torch.where(sound[:, None, None, None], batch, 0)
        found = self.model(self.pre_processor(batch) if self.pre_processor else batch)
        found = found._replace(pred_score=found.pred_score.masked_fill(~sound, torch.finfo(found.pred_score.dtype).max))
        return self.post_processor(found) if self.post_processor else found
