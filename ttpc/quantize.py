"""Cores as they are stored: floats, or small integers with a scale for each vector.

In int4, the vectors of coordinate 0 keep eight bits. `centred_gauge` makes them carry the means (in the first core,
each flat's centre), whose rounding would otherwise dwarf all the rest. Every other number is one of 16 odd levels,
from -15 to 15, and two of them share a byte.
"""

import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from ttpc import contraction

DTYPES = {name: getattr(torch, name) for name in ("float64", "float32", "float16", "int8", "int4")}
INT4 = DTYPES["int4"]
_TOP_LEVEL = 15
_CLIPPINGS = (1.0, 0.9, 0.8, 0.7, 0.6)  # shares of a vector's peak to try as the top level: less clips, but is finer


def parse_dtype(dtype: torch.dtype | str) -> torch.dtype:
    name = str(dtype).removeprefix("torch.")
    if name not in DTYPES:
        raise ValueError(f"dtype must be one of {', '.join(DTYPES)}, got {dtype!r}.")
    return DTYPES[name]


def _vector_axis(level: int) -> int:
    # A first-core vector is one axis of one flat. Later ones run over the size, so that a constant stays constant.
    return 1 if level else 0


def as_vectors(core: Tensor, level: int) -> Tensor:
    """[coordinates, vectors, length]: a view of a core with its vectors last. Viewing that again gives the core."""
    return core.transpose(_vector_axis(level), 2)


def stored_bytes(shapes: Sequence[Sequence[int]], dtype: torch.dtype) -> int:
    """Bytes that cores of these shapes take."""
    if dtype.is_floating_point:
        return sum(math.prod(shape) for shape in shapes) * dtype.itemsize
    total = 0
    for level, shape in enumerate(shapes):
        length = shape[_vector_axis(level)]
        vectors = math.prod(shape) // length
        narrow = vectors - vectors // shape[0 if level else 2] if dtype == INT4 else 0
        total += (vectors - narrow) * (length + 4) + (narrow * length + 1) // 2 + 2 * narrow
    return total


def eight_bit_scales(vectors: Tensor) -> Tensor:
    return vectors.abs().amax(-1, keepdim=True).float() / 127


def eight_bit_levels(vectors: Tensor, scales: Tensor) -> Tensor:
    return torch.where(scales > 0, vectors / scales, 0).round().clamp(-127, 127)


def four_bit_scales(vectors: Tensor) -> Tensor:
    """[..., 1]: the scales that round `vectors` best. They are stored in bfloat16, which has float32's range."""
    peaks = vectors.abs().amax(-1, keepdim=True)
    scales = torch.stack([peaks * (share / _TOP_LEVEL) for share in _CLIPPINGS]).bfloat16().float()
    errors = [((four_bit_levels(vectors, scale) * scale - vectors) / peaks).norm(dim=-1) for scale in scales]
    return scales.gather(0, torch.stack(errors).nan_to_num().argmin(0)[None, ..., None])[0]


def four_bit_levels(vectors: Tensor, scales: Tensor) -> Tensor:
    return (torch.where(scales > 0, vectors / scales / 2, 0).floor() * 2 + 1).clamp(-_TOP_LEVEL, _TOP_LEVEL)


def centred_gauge(cores: Sequence[Tensor]) -> list[Tensor]:
    """The same cloud, in which each suffix has its whole mean in coordinate 0, and unit spread in the others."""
    cores = contraction.balance(cores)
    for level, mean in enumerate(contraction.suffix_means(cores)[:-1], 1):
        identity = torch.eye(len(mean), dtype=mean.dtype, device=mean.device)
        rotation = torch.linalg.qr(torch.cat([mean[:, None], identity], 1))[0]
        cores[level - 1], cores[level] = cores[level - 1] @ rotation, torch.tensordot(rotation.T, cores[level], 1)
    return cores


def choose_scales(core: Tensor, level: int, dtype: torch.dtype) -> Tensor:
    """A scale for each vector, shaped to multiply the core."""
    vectors = as_vectors(core, level)
    scales = eight_bit_scales(vectors)
    if dtype == INT4:
        scales[1:] = four_bit_scales(vectors[1:])
    return as_vectors(scales, level).contiguous()


def pack(cores: Sequence[Tensor], dtype: torch.dtype, scales: Sequence[Tensor] | None = None) -> dict[str, Tensor]:
    """Named tensors in `dtype`. Cores already on a grid of integers pass its `scales`, and lose nothing."""
    cores = [core.detach() for core in cores]
    if dtype.is_floating_point:
        if (largest := max(float(core.abs().max()) for core in cores)) > torch.finfo(dtype).max:
            raise ValueError(f"The cores reach {largest:.3g}, too large for {dtype}. Use float32 or int8.")
        return {f"core{level}": core.to(dtype) for level, core in enumerate(cores)}
    if not scales:
        if dtype == INT4:
            cores = [
                core.to(cores[0].device, torch.float32) for core in centred_gauge([c.cpu().double() for c in cores])
            ]
        scales = [choose_scales(core, level, dtype) for level, core in enumerate(cores)]
    state = {}
    for level, (core, scale) in enumerate(zip(cores, scales, strict=True)):
        if dtype == INT4:
            core, scale = as_vectors(core, level), as_vectors(scale, level)
            nibbles = ((four_bit_levels(core[1:], scale[1:]) + _TOP_LEVEL) / 2).flatten()
            pairs = torch.nn.functional.pad(nibbles, (0, len(nibbles) % 2)).view(-1, 2)
            state[f"nibbles{level}"] = (pairs[:, 0] + 16 * pairs[:, 1]).to(torch.uint8)
            state[f"nibble_scale{level}"] = scale[1:].bfloat16().contiguous()
            core, scale = core[0], scale[0].clone()
        state[f"scale{level}"], state[f"core{level}"] = scale, eight_bit_levels(core, scale).to(torch.int8)
    return state


def unpack(state: Mapping[str, Tensor]) -> tuple[list[Tensor], list[Tensor] | None]:
    """Floating-point cores, and the scales of integer ones."""
    cores, scales = unpack_levels(state)
    return scaled(cores, scales or ()), scales


def scaled(cores: Sequence[Tensor], scales: Sequence[Tensor]) -> list[Tensor]:
    """Floating-point cores, from levels and their scales. Without `scales` they are that already."""
    return [(core * scale).contiguous() for core, scale in zip(cores, scales, strict=True)] if scales else list(cores)


def select(cores: Sequence[Tensor], scales: Sequence[Tensor], indices: Tensor, dtype: torch.dtype) -> Tensor:
    """`contraction.select` of the `scaled` cores, in `dtype` and where `indices` are. Few points read few flats."""
    cores, scales, codes = list(cores), list(scales), math.prod(contraction.sizes(cores[1:]))
    if 0 < len(indices) < cores[0].shape[1]:
        for parts in filter(None, (cores, scales)):
            parts[0] = parts[0].index_select(1, (indices // codes).to(parts[0].device))
        indices = torch.arange(len(indices), device=indices.device) * codes + indices % codes
    return contraction.select([core.to(indices.device).to(dtype) for core in scaled(cores, scales)], indices)


def unpack_levels(state: Mapping[str, Tensor]) -> tuple[list[Tensor], list[Tensor] | None]:
    """Floating-point cores; or levels that fit eight bits, and their scales."""
    levels = range(sum(name.startswith("core") for name in state))
    try:
        cores = [state[f"core{level}"] for level in levels]
        if all(core.is_floating_point() for core in cores):
            return cores, None
        scales = [state[f"scale{level}"] for level in levels]
        if stored_dtype(state) == INT4:
            for level in levels:
                cores[level], scales[level] = _with_nibbles(state, level)
    except KeyError as error:
        raise ValueError(f"the tensor {error} is missing.") from error
    return cores, scales


def stored_dtype(state: Mapping[str, Tensor]) -> torch.dtype:
    return INT4 if any(name.startswith("nibble") for name in state) else state["core0"].dtype


def _with_nibbles(state: Mapping[str, Tensor], level: int) -> tuple[Tensor, Tensor]:
    wide, packed, scales = (state[f"{name}{level}"] for name in ("core", "nibbles", "nibble_scale"))
    count = len(scales) * wide.numel()
    if wide.ndim != 2 or packed.shape != ((count + 1) // 2,) or scales.shape[1:] != (len(wide), 1):
        raise ValueError(f"the tensors of core {level} do not fit each other.")
    high = (packed.float() / 16).floor()  # not by shifts: exports trace these steps, and runtimes lack them for bytes
    nibbles = torch.stack([packed.float() - 16 * high, high], 1).flatten()[:count].view(len(scales), *wide.shape)
    levels = torch.cat([wide.float()[None], nibbles * 2 - _TOP_LEVEL])
    return as_vectors(levels, level), as_vectors(torch.cat([state[f"scale{level}"][None], scales.float()]), level)
