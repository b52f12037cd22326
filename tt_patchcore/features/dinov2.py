"""DINOv2 (Oquab et al., 2023): timm's vision transformer, cut after the last block used, with the hub's weights."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import timm
import torch
from torch import Tensor, nn
from torch.nn import functional

from tt_patchcore.features.fusing import FusedLinear

NAME, TIMM_NAME = "facebook/dinov2-small", "vit_small_patch14_dinov2"
_BLOCKS = [f"blocks.{number}" for number in range(12)]
_QUERIES_AT_ONCE = 1100  # more than an image of 448 pixels has, so only larger ones are cut
_RENAMED = {
    r"embeddings\.patch_embeddings\.projection": "patch_embed.proj",
    r"embeddings\.position_embeddings": "pos_embed",
    r"^embeddings\.": "",
    r"^layernorm": "norm",
    r"encoder\.layer": "blocks",
    r"attention\.output\.dense": "attn.proj",
    r"attention\.attention": "attn",
    r"layer_scale(\d)\.lambda1": r"ls\1.gamma",
}


class Dinov2(nn.Module):
    """Gives each layer's tokens after the final norm and at unit length, as [batch, dim, rows, columns].

    An image whose sides do not divide by the patch size is resized to the nearest that do.
    """

    def __init__(self, layers: Sequence[str]) -> None:
        super().__init__()
        if not layers or not set(layers) <= set(_BLOCKS):
            raise ValueError(f"layers={list(layers)} are not all layers of {NAME}. Choose from {_BLOCKS}.")
        self.layers = list(layers)
        network: Any = timm.create_model(TIMM_NAME, depth=max(map(_BLOCKS.index, layers)) + 1)
        self.feature_extractor = network
        self.patch_size: int = network.patch_embed.patch_size[0]

    def forward(self, images: Tensor) -> dict[str, Tensor]:
        network, patch = self.feature_extractor, self.patch_size
        grid = [(side + patch // 2) // patch for side in images.shape[-2:]]
        if (size := [side * patch for side in grid]) != list(images.shape[-2:]):
            images = functional.interpolate(images, size, mode="bilinear")
        tokens = network.patch_embed.proj(images).flatten(2).mT + self._positions(grid)
        first = network.cls_token + network.pos_embed[:, :1]
        tokens, features = torch.cat([first.expand(tokens.shape[0], -1, -1), tokens], 1), {}
        for name, block in zip(_BLOCKS, network.blocks, strict=False):
            tokens = block(tokens)
            if name in self.layers:
                normed = network.norm(tokens[:, 1:].to(images.dtype))
                features[name] = functional.normalize(normed, dim=2).mT.unflatten(2, grid)
        return features

    def _positions(self, grid: list[int]) -> Tensor:
        """[1, rows * columns, dim], resampled as in training: bicubic, and without antialiasing."""
        network = self.feature_extractor
        trained = network.pos_embed[:, 1:].mT.unflatten(2, network.patch_embed.grid_size)
        return functional.interpolate(trained.float(), grid, mode="bicubic").flatten(2).mT.to(trained.dtype)

    def fuse(self) -> None:
        """Rewrite the blocks for inference. They can then be neither saved nor exported."""
        self.feature_extractor.blocks = nn.ModuleList(map(_FusedBlock, self.feature_extractor.blocks))


class _FusedBlock(nn.Module):
    """timm's block with its scales folded into the weights. The sum that runs through all blocks stays in float32."""

    def __init__(self, block: Any) -> None:
        super().__init__()
        attention, mlp = block.attn, block.mlp
        scales = torch.ones_like(attention.qkv.bias)
        scales[: len(scales) // 3] = attention.scale
        self.heads, self.norm1, self.norm2 = attention.num_heads, block.norm1, block.norm2
        self.qkv, self.proj = FusedLinear(attention.qkv, scales), FusedLinear(attention.proj, block.ls1.gamma)
        self.fc1, self.fc2 = FusedLinear(mlp.fc1, gelu=True), FusedLinear(mlp.fc2, block.ls2.gamma)

    def forward(self, tokens: Tensor) -> Tensor:
        tokens, dtype = tokens.float(), self.qkv.weight.dtype
        q, k, v = self.qkv(self.norm1(tokens.to(dtype))).unflatten(2, (3, self.heads, -1)).permute(2, 0, 3, 1, 4)
        attend: Callable[..., Tensor] = functional.scaled_dot_product_attention
        mixed = _by_products(q, k, v) if q.is_cpu and dtype == torch.bfloat16 else attend(q, k, v, scale=1.0)
        tokens = tokens + self.proj(mixed.transpose(1, 2).flatten(2))
        return tokens + self.fc2(self.fc1(self.norm2(tokens.to(dtype))))


def _by_products(q: Tensor, k: Tensor, v: Tensor) -> Tensor:
    """Attention. On a CPU, torch's fused one is slower in bfloat16 than in float32, and these products are faster."""
    k = (k - k.mean(2, keepdim=True)).contiguous().mT  # softmax ignores the shift, and 16 bits round far less
    v = v.contiguous()
    return torch.cat([(part.contiguous() @ k).softmax(3) @ v for part in q.split(_QUERIES_AT_ONCE, 2)], 2)


def with_timms_names(weights: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """From those of the transformers library, which keeps q, k and v apart."""
    renamed = {}
    for name, tensor in weights.items():
        for old, new in _RENAMED.items():
            name = re.sub(old, new, name)
        renamed[name] = tensor
    for name in [name for name in renamed if ".query." in name]:
        parts = [name.replace("query", part) for part in ("query", "key", "value")]
        if set(parts) <= renamed.keys():
            renamed[name.replace("query", "qkv")] = torch.cat([renamed[part] for part in parts])
    return renamed
