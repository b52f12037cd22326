"""The Lightning model."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from anomalib import PrecisionType
from anomalib.data import Batch
from anomalib.data.utils.tiler import ImageUpscaleMode, Tiler
from anomalib.metrics import Evaluator
from anomalib.models import Patchcore
from anomalib.post_processing import PostProcessor
from anomalib.visualization import Visualizer
from lightning.pytorch import Callback
from torch import Tensor, nn

from tt_patchcore import checkpoints
from tt_patchcore.bank.memory import BankSettings
from tt_patchcore.engine.photos import Photos, RemainingSteps, first_steps
from tt_patchcore.engine.pictures import PhotoPictures, draws_as_anomalib
from tt_patchcore.engine.uneven_shards import UnevenShards
from tt_patchcore.export.mixin import ExportMixin
from tt_patchcore.export.resize import keep_antialiasing
from tt_patchcore.features.bfloat16 import Bfloat16Copy
from tt_patchcore.images.guard import ImageGuard
from tt_patchcore.images.reading import check_bit_depth
from tt_patchcore.images.roi import Roi
from tt_patchcore.images.steps import parse_image_size
from tt_patchcore.metrics.evaluator import default_evaluator
from tt_patchcore.thresholds import FalseAlarmPostProcessor, check_rate, clear_thresholds
from tt_patchcore.torch_model import PhotoWatch, TTPatchcoreModel
from ttpc import TTCloud
from ttpc.storage import StrPath, check_version

_CHECKPOINT_VERSION = 2


class TTPatchcore(ExportMixin, Patchcore):
    """PatchCore whose memory bank is a tensor-train point cloud.

    Args:
        backbone: A timm model. `tf_efficientnet_lite0` needs no network with the `lite` extra.
        layers: The layers whose features make a patch.
        pre_trained: Use pretrained weights. They are downloaded when first needed, unless a checkpoint brings them.
        coreset_sampling_ratio: The bank gets as many parameters as a coreset of this share of the patches.
        num_neighbors: Neighbours that reweight the image score; 1 leaves the largest patch distance.
        precision: `float32`, `float16` or `bfloat16`, for the backbone. `bfloat16` keeps the weights in float32, and
            computes in float32 too on a device that has no instructions for it.
        pre_processor: As in anomalib: a module, or whether to use the default one.
        post_processor: Likewise.
        evaluator: Likewise.
        visualizer: Likewise.
        bank_bytes: The most bytes that the bank may take. Overrides `coreset_sampling_ratio`.
        bank_dtype: `float32`, `float16` or `int8`, for storing the bank. By default float32, or float16 with that
            `precision`.
        whiten: Shrink the few axes along which good patches vary most. Without it, distances are PatchCore's.
        solver: `als`, or `paper` for the paper's Riemannian SGD.
        solver_options: Options of that solver, as for `ttpc.fit`.
        seed: Seeds the solver, and torch when training starts. By default the solver draws one from torch.
        backbone_weights: A local `.safetensors` or `.pth` file with the backbone's weights.
        false_alarm_rate: Set the threshold so that this share of good images exceeds it. By default the threshold
            maximises F1, or uses a rate of 0.05 if validation has no defects.
        bit_depth: How many bits of a 16-bit file the camera fills.
        spill_dir: Where embeddings wait during training. By default, the system's temporary folder.
        bounded_metrics: Compute the default pixel metrics from histograms, for large test sets.
        image_size: What photos are resized to: one side, or (height, width). By default 256.
        roi: An image that is white where photos are to be inspected. It is drawn on a photo, at any resolution.
    """

    model: TTPatchcoreModel

    def __init__(
        self,
        backbone: str = "wide_resnet50_2",
        layers: Sequence[str] = ("layer2", "layer3"),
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
    ) -> None:
        precision = str(getattr(precision, "value", precision)).lower()
        precision = precision.removeprefix("torch.")
        if precision not in ("float32", "float16", "bfloat16"):
            raise ValueError(f"precision must be 'float32', 'float16' or 'bfloat16', got {precision!r}.")
        weights = "float16" if precision == "float16" else "float32"
        dtype = str(bank_dtype or weights).removeprefix("torch.")
        settings = BankSettings(coreset_sampling_ratio, bank_bytes, dtype, whiten, solver, solver_options or {})
        check_rate(false_alarm_rate)
        check_bit_depth(bit_depth)
        if image_size is not None:
            image_size = parse_image_size(image_size)
            if pre_processor is not True:
                raise ValueError("Give image_size or pre_processor, not both: a pre-processor sets the size itself.")
            pre_processor = self.configure_pre_processor(image_size)
        region = None if roi is None else Roi.read(roi)
        if evaluator is True and bounded_metrics:
            evaluator = default_evaluator(bounded=True)

        # Patchcore's own __init__ would only build, and download, a model that is replaced here.
        super(Patchcore, self).__init__(pre_processor, post_processor, evaluator, visualizer)
        self.hparams.update(precision=precision, layers=list(layers), bank_dtype=dtype, image_size=image_size)
        self.model = TTPatchcoreModel(layers, backbone, pre_trained, num_neighbors, backbone_weights, spill_dir)
        self.model.to(getattr(torch, weights))
        if precision == "bfloat16":
            self.model.bfloat16_copy = Bfloat16Copy(self.model.feature_extractor)
        self.model.roi = region
        self.coreset_sampling_ratio = coreset_sampling_ratio
        self.bit_depth = bit_depth
        self._settings, self._seed = settings, seed
        keep_antialiasing(self.pre_processor)
        if self.pre_processor is not None:
            self.pre_processor.register_forward_pre_hook(PhotoWatch(self.model))
        if false_alarm_rate is not None:
            if not isinstance(self.post_processor, FalseAlarmPostProcessor):
                raise ValueError("false_alarm_rate needs the default post-processor. Leave post_processor=True.")
            self.post_processor.false_alarm_rate = false_alarm_rate

    @property
    def cloud(self) -> TTCloud:
        """The fitted cloud. Its points are whitened patches, unless `whiten=False`."""
        return self.model.bank.cloud

    @property
    def bank_nbytes(self) -> int:
        """Every byte that a checkpoint holds of the fitted bank: the cloud, its scales and the whitening."""
        return self.model.bank.nbytes

    @property
    def trainer_arguments(self) -> dict[str, Any]:
        """The parent's, but any number of devices may share the work."""
        return {name: value for name, value in super().trainer_arguments.items() if name != "devices"}

    @staticmethod
    def configure_post_processor() -> PostProcessor:
        return FalseAlarmPostProcessor()

    @staticmethod
    def configure_evaluator() -> Evaluator:
        return default_evaluator()

    def configure_callbacks(self) -> list[Callback]:
        callbacks = [ImageGuard(), Photos(), UnevenShards()]
        for component in super().configure_callbacks():
            if component is self.pre_processor and first_steps(component):
                component = RemainingSteps(component)
            elif draws_as_anomalib(component):
                component = PhotoPictures(component)
            callbacks.append(component)
        return callbacks

    def setup(self, stage: str) -> None:
        checkpoints.save_atomically(self.trainer)
        self.trainer.num_sanity_val_steps = 0  # before training there is no bank to validate
        if stage == "fit" and self._seed is not None:
            torch.manual_seed(self._seed)  # the bank depends on the images' order, which the loader shuffles

    def on_train_start(self) -> None:
        self.model.embedding_store.close()
        self.model.forget_photos()
        self.model.train()  # a model loaded or left in evaluation mode would score, not collect
        clear_thresholds(self.post_processor)

    def training_step(self, batch: Batch, *args: Any, **kwargs: Any) -> Tensor:
        loss = super().training_step(batch, *args, **kwargs)
        self._is_fitted = torch.tensor([False], device=self.device)
        self._settings.split_budget(*self.model.embedding_store.shape)  # refuses too small a bank at the first batch
        return loss

    def fit(self) -> None:
        """Fit the bank to the embeddings collected so far, by all processes."""
        trainer = self._trainer
        distributed = trainer is not None and trainer.world_size > 1
        self.model.fit_bank(self._bank_settings(), self._draw_seed(), distributed)
        if trainer is None or trainer.state.fn != "fit" or trainer.is_last_batch:  # else more batches are to come
            self.model.embedding_store.close()

    def _bank_settings(self) -> BankSettings:
        return dataclasses.replace(self._settings, ratio=self.coreset_sampling_ratio)

    def _draw_seed(self) -> int:
        return int(torch.randint(1 << 31, (), device="cpu")) if self._seed is None else self._seed

    def on_train_epoch_end(self) -> None:
        super().on_train_epoch_end()
        self.model.embedding_store.close()
        self.trainer.should_stop = True  # a second epoch would see the same patches

    def test_step(self, batch: Batch, batch_idx: int, *args: Any, **kwargs: Any) -> Batch:
        batch = super().test_step(batch, batch_idx, *args, **kwargs)
        batch.raw_score, batch.raw_map = batch.pred_score, batch.anomaly_map  # for the evaluator
        return batch

    def save(self, path: StrPath) -> None:
        """Write a checkpoint without a trainer. An earlier file stays whole until the new one is."""
        checkpoints.write_checkpoint(self, path)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        # These paths mean nothing on another machine, and the weights are in the checkpoint.
        checkpoint["hyper_parameters"].update(backbone_weights=None, spill_dir=None, roi=None)
        tiler = self.model.tiler
        checkpoint["tt_patchcore"] = {
            "version": _CHECKPOINT_VERSION,
            "bit_depth": self.bit_depth,
            "photo_size": self.model.photo_size,
            "roi": self.model.roi and self.model.roi.state(),
            "tiler": tiler
            and {
                "tile_size": (tiler.tile_size_h, tiler.tile_size_w),
                "stride": (tiler.stride_h, tiler.stride_w),
                "remove_border_count": tiler.remove_border_count,
                "mode": ImageUpscaleMode(tiler.mode).value,
            },
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if (own := checkpoint.get("tt_patchcore")) is None:
            raise ValueError(
                "This is not a TTPatchcore checkpoint. Convert a Patchcore one with `tt-patchcore compress`."
            )
        check_version(own["version"], _CHECKPOINT_VERSION, "The checkpoint")
        super().on_load_checkpoint(checkpoint)
        keep_antialiasing(self.pre_processor)
        # What this model was given explicitly wins over what the checkpoint remembers.
        if own["tiler"] and self.model.tiler is None:
            self.model.tiler = Tiler(**{**own["tiler"], "mode": ImageUpscaleMode(own["tiler"]["mode"])})
        if self.bit_depth == 16:
            self.bit_depth = own["bit_depth"]
        self.model.roi = own.get("roi") and Roi.from_state(own["roi"], self.pre_processor)
        self.model.photo_size = own.get("photo_size")
