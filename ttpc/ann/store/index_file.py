"""The index file: one segment's data, then a safetensors block with all the rest, then a footer that checks the block.

One file can be replaced atomically, and the data can be mapped because it comes first. The block has the data's
checksum. Version 2 lacks that and the beam's reach. Version 1 also has only whole vectors and ids of 8 bytes, and its
block has faiss's table of the lists, which the buckets' sizes imply.
"""

import struct
import zlib
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np
import safetensors.torch
import torch

from ttpc.ann.codecs import Codec
from ttpc.ann.store import merging
from ttpc.ann.store.lists import Lists
from ttpc.ann.store.mapped import QUICK_BYTES, Mapped
from ttpc.ann.store.segment import Layout, Segment, widest
from ttpc.ann.tree import REACH
from ttpc.cloud import TTCloud
from ttpc.storage import StrPath, atomic_path, check_version

_MAGIC, _VERSION = b"ttpc.idx", 3
_FOOTER = struct.Struct("<QQ16sII8s")  # bytes of the data and of the block, metric, the block's CRC, version, magic
_OTHERS = ("sizes", "table", "reach", "checksum")


class Contents(NamedTuple):
    cloud: TTCloud
    metric: str
    codec: Codec
    segments: list[Segment]
    unused_id: int | None
    reach: float
    checksum: int | None


def save(path: StrPath, cloud: TTCloud, metric: str, codec: Codec, lists: Lists) -> None:
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        merging.check_room(scratch.parent, merging.merged_bytes(lists.segments))
        write(file, cloud, metric, codec, lists)


def write(file: IO[bytes], cloud: TTCloud, metric: str, codec: Codec, lists: Lists) -> None:
    with lists.gate.changing:
        arrays = {
            "checksum": np.array([merging.write_merged(lists.readable(), file)[2] if lists.segments else 0], np.int64),
            "reach": np.array([lists.reach]),
            "sizes": lists.sizes.astype(np.int32 if lists.sizes.max() < 1 << 31 else np.int64),
            "codebook": codec.codebook,
            "id_bytes": np.array([widest(lists.segments).id_bytes if lists.segments else 4]),
            "unused_id": np.array([] if lists.unused_id is None else [lists.unused_id], np.int64),
        }
    tensors = {name: torch.from_numpy(array) for name, array in arrays.items()}
    block = safetensors.torch.save(tensors | {name: core.contiguous() for name, core in cloud.state_dict().items()})
    checksum = zlib.crc32(block, zlib.crc32(metric.encode().ljust(16, b"\0")))
    file.write(block + _FOOTER.pack(file.tell(), len(block), metric.encode(), checksum, _VERSION, _MAGIC))


def load(path: StrPath) -> Contents:
    """The path is opened once, so a file that replaces it meanwhile is never mixed in. A small one is checked whole."""
    if not Path(path).is_file():
        raise FileNotFoundError(f"{path} is not a file. Give the path of a saved index.")
    with Path(path).open("rb") as file:
        if not file.read(1):  # an empty file cannot be mapped
            raise _damaged(str(path))
        mapped = Mapped(file, str(path))
    contents = read(mapped.bytes, str(path))
    for segment in contents.segments:
        segment.file = mapped
        if contents.checksum is not None:
            mapped.expect(segment.nbytes, contents.checksum)
            if segment.nbytes <= QUICK_BYTES:
                mapped.verify()
    return contents


def unpickle(data: bytes) -> Contents:
    contents = read(np.frombuffer(data, np.uint8), "The pickle")
    if any(contents.checksum not in (None, zlib.crc32(segment.data.data)) for segment in contents.segments):
        raise _damaged("The pickle")
    return contents


def _damaged(name: str) -> ValueError:
    return ValueError(f"{name} is truncated, damaged or not a ttpc index. Copy it again, or build it anew.")


def read(whole: np.ndarray, name: str) -> Contents:
    """From a file's bytes. All but the data is checked."""
    if len(whole) < _FOOTER.size or whole[-len(_MAGIC) :].tobytes() != _MAGIC:
        raise _damaged(name)
    start, length, metric, checksum, version, _ = _FOOTER.unpack(whole[-_FOOTER.size :].tobytes())
    check_version(version, _VERSION, name)
    if start + length + _FOOTER.size != len(whole):
        raise _damaged(name)
    if zlib.crc32(block := whole[start:][:length].tobytes(), zlib.crc32(metric) if version > 2 else 0) != checksum:
        raise _damaged(name)

    with torch.device("cpu"):
        tensors = safetensors.torch.load(block)
    arrays = {"codebook": np.zeros(0, np.float32), "id_bytes": np.array([8]), "unused_id": np.zeros(0)}  # version 1's
    arrays |= {key: tensors.pop(key).numpy() for key in (*arrays, *_OTHERS) if key in tensors}
    cloud, sizes = TTCloud.from_state_dict(tensors), arrays["sizes"].astype(np.int64)
    codec = Codec(cloud.dim, arrays["codebook"])
    layout = Layout(codec.code_bytes, int(arrays["id_bytes"][0]), codec.check_bytes)
    # The kernels trust these numbers.
    if sizes.shape != (len(cloud),) or sizes.min() < 0 or layout.id_bytes not in (4, 8):
        raise _damaged(name)
    if int(sizes.sum()) * layout.row_bytes != start:
        raise _damaged(name)
    segments = [Segment.from_sizes(layout, whole[:start], sizes, mapped=True)] if start else []
    unused_id = int(arrays["unused_id"][0]) if len(arrays["unused_id"]) else None
    reach, checksum = (arrays["reach"].item(), arrays["checksum"].item()) if version > 2 else (REACH, None)
    return Contents(cloud, metric.rstrip(b"\0").decode(errors="replace"), codec, segments, unused_id, reach, checksum)
