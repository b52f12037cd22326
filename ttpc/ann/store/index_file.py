"""The index file: one segment's data, then a safetensors block with all the rest, then a footer that checks the block.

One file can be replaced atomically, and the data can be mapped because it comes first. Version 1 is the same with
whole vectors and ids of 8 bytes; its block also has faiss's table of the lists, which the buckets' sizes imply.
"""

import struct
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np
import safetensors.torch
import torch

from ttpc.ann.codecs import Codec
from ttpc.ann.store import merging
from ttpc.ann.store.lists import Lists
from ttpc.ann.store.segment import Layout, Segment, widest
from ttpc.cloud import TTCloud
from ttpc.storage import StrPath, atomic_path, check_version

_MAGIC, _VERSION = b"ttpc.idx", 2
_FOOTER = struct.Struct("<QQ16sII8s")  # bytes of the data and of the block, metric, the block's CRC, version, magic


class Contents(NamedTuple):
    cloud: TTCloud
    metric: str
    codec: Codec
    segments: list[Segment]
    unused_id: int | None


def save(path: StrPath, cloud: TTCloud, metric: str, codec: Codec, lists: Lists) -> None:
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        merging.check_room(scratch.parent, merging.merged_bytes(lists.segments))
        write(file, cloud, metric, codec, lists)


def write(file: IO[bytes], cloud: TTCloud, metric: str, codec: Codec, lists: Lists) -> None:
    with lists.changing:
        if lists.segments:
            merging.write_merged(lists.segments, file)
        arrays = {
            "sizes": lists.sizes.astype(np.int32 if lists.sizes.max() < 1 << 31 else np.int64),
            "codebook": codec.codebook,
            "id_bytes": np.array([widest(lists.segments).id_bytes if lists.segments else 4]),
            "unused_id": np.array([] if lists.unused_id is None else [lists.unused_id], np.int64),
        }
    tensors = {name: torch.from_numpy(array) for name, array in arrays.items()}
    block = safetensors.torch.save(tensors | {name: core.contiguous() for name, core in cloud.state_dict().items()})
    file.write(block + _FOOTER.pack(file.tell(), len(block), metric.encode(), zlib.crc32(block), _VERSION, _MAGIC))


def load(path: StrPath) -> Contents:
    """The path is opened once, so a file that replaces it meanwhile is never mixed in."""
    if not Path(path).is_file():
        raise FileNotFoundError(f"{path} is not a file. Give the path of a saved index.")
    with Path(path).open("rb") as file:
        return read(file, str(path), lambda nbytes: merging.map_bytes(file, nbytes))


def read(file: IO[bytes], name: str, first_bytes: Callable[[int], np.ndarray]) -> Contents:
    damaged = ValueError(f"{name} is truncated, damaged or not a ttpc index. Copy it again, or build it anew.")
    if (size := file.seek(0, 2)) < _FOOTER.size:
        raise damaged
    file.seek(size - _FOOTER.size)
    start, length, metric, checksum, version, magic = _FOOTER.unpack(file.read())
    if magic != _MAGIC:
        raise damaged
    check_version(version, _VERSION, name)
    if start + length + _FOOTER.size != size:
        raise damaged
    file.seek(start)
    if zlib.crc32(block := file.read(length)) != checksum:
        raise damaged

    with torch.device("cpu"):
        tensors = safetensors.torch.load(block)
    arrays = {"codebook": np.zeros(0, np.float32), "id_bytes": np.array([8]), "unused_id": np.zeros(0)}  # version 1's
    arrays |= {key: tensors.pop(key).numpy() for key in (*arrays, "sizes", "table") if key in tensors}
    cloud, sizes = TTCloud.from_state_dict(tensors), arrays["sizes"].astype(np.int64)
    codec = Codec(cloud.dim, arrays["codebook"])
    layout = Layout(codec.code_bytes, int(arrays["id_bytes"][0]), codec.check_bytes)
    # The kernels trust these numbers.
    if sizes.shape != (len(cloud),) or sizes.min() < 0 or layout.id_bytes not in (4, 8):
        raise damaged
    if int(sizes.sum()) * layout.row_bytes != start:
        raise damaged
    segments = [Segment.from_sizes(layout, first_bytes(start), sizes, mapped=True)] if start else []
    unused_id = int(arrays["unused_id"][0]) if len(arrays["unused_id"]) else None
    return Contents(cloud, metric.rstrip(b"\0").decode(errors="replace"), codec, segments, unused_id)
