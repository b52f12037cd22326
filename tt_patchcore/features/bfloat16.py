"""A bfloat16 copy of the backbone, made for inference. The float32 network stays the one that is saved and exported."""

import copy
import functools
import os
import threading
from typing import Any

import torch
from torch import Tensor, nn

from tt_patchcore.features.dinov2 import Dinov2
from tt_patchcore.features.fusing import fuse
from tt_patchcore.features.sharing import Features, common_copy

_lock = threading.Lock()


@functools.cache
def is_fast(device: torch.device) -> bool:
    """Whether the device has bfloat16 instructions. Emulated, bfloat16 is several times slower than float32."""
    if device.type == "cuda":
        return torch.cuda.get_device_capability(device)[0] >= 8
    if device.type == "xpu":
        return torch.xpu.is_bf16_supported(including_emulation=False)
    if device.type != "cpu" or not torch.backends.mkldnn.is_available():
        return False
    cap = os.environ.get("ONEDNN_MAX_CPU_ISA", os.environ.get("DNNL_MAX_CPU_ISA", "")).upper()
    if cap.startswith(("SSE", "AVX2")) or cap in ("AVX", "AVX512_CORE", "AVX512_CORE_VNNI"):
        return False
    if hasattr(torch.cpu, "get_capabilities"):
        return any(map(torch.cpu.get_capabilities().get, ("avx512_bf16", "amx_bf16")))
    return torch.cpu._is_avx512_bf16_supported()  # older releases of torch have only this


class Bfloat16Copy:
    """Runs `extractor` fused, and in bfloat16 where that is fast.

    The copy is made at first use, and again after new weights or a move.
    """

    def __init__(self, extractor: nn.Module) -> None:
        self._extractor = extractor
        self._copy: tuple[torch.device, Features] | None = None
        extractor.feature_extractor.register_load_state_dict_pre_hook(self.forget)  # type: ignore[union-attr]

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_copy": None}

    def forget(self, *_: Any) -> None:
        self._copy = None

    def __call__(self, images: Tensor) -> dict[str, Tensor]:
        fast = is_fast(images.device)
        dtype = torch.bfloat16 if fast else torch.float32
        images = images.to(dtype, memory_format=torch.channels_last)
        if not fast and not (images.is_cpu and torch.backends.cpu.get_cpu_capability().startswith("AVX")):
            return self._extractor(images)  # fusing alone is known to pay only on x86
        with _lock:
            if self._copy is None or self._copy[0] != images.device:
                extractor: Any = self._extractor
                kind = (*extractor.layers, images.device, dtype)
                made = common_copy(extractor.feature_extractor, kind, lambda: self._fused().to(dtype))
                self._copy = images.device, made
            network = self._copy[1]
        return network(images)

    def _fused(self) -> nn.Module:
        extractor: Any = copy.deepcopy(self._extractor).eval()
        if isinstance(extractor, Dinov2):
            extractor.fuse()
        elif hasattr(extractor.feature_extractor, "feature_info") and not hasattr(extractor, "patch_size"):
            extractor.feature_extractor = fuse(extractor.feature_extractor)
        return extractor
