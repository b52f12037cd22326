"""The index file: faiss's lists, then a safetensors block with all the rest, then a footer that finds and checks it.

One file can be replaced atomically, and faiss can map the lists because they come first.
"""

import struct
import zlib
from pathlib import Path

import safetensors.torch
import torch

from ttpc.ann.lists import Lists
from ttpc.cloud import TTCloud
from ttpc.storage import StrPath, atomic_path, check_version

_MAGIC, _VERSION = b"ttpc.idx", 1
_FOOTER = struct.Struct("<QQ16sII8s")  # bytes of the lists and of the block, metric, the block's CRC, version, magic


def write(path: StrPath, cloud: TTCloud, metric: str, lists: Lists) -> None:
    with atomic_path(path) as scratch:
        tensors = {"table": torch.from_numpy(lists.write(scratch)), "sizes": torch.from_numpy(lists.sizes)}
        block = safetensors.torch.save(tensors | {name: core.contiguous() for name, core in cloud.state_dict().items()})
        footer = _FOOTER.pack(scratch.stat().st_size, len(block), metric.encode(), zlib.crc32(block), _VERSION, _MAGIC)
        with scratch.open("ab") as file:
            file.write(block + footer)


def read(path: StrPath) -> tuple[TTCloud, str, Lists]:
    if not Path(path).is_file():
        raise FileNotFoundError(f"{path} is not a file. Give the path of a saved index.")
    damaged = ValueError(f"{path} is truncated, damaged or not a ttpc index. Copy it again, or build it anew.")
    with Path(path).open("rb") as file:
        if (size := file.seek(0, 2)) < _FOOTER.size:
            raise damaged
        file.seek(size - _FOOTER.size)
        start, length, metric, checksum, version, magic = _FOOTER.unpack(file.read())
        if magic != _MAGIC:
            raise damaged
        check_version(version, _VERSION, str(path))
        if start + length + _FOOTER.size != size:
            raise damaged
        file.seek(start)
        if zlib.crc32(block := file.read(length)) != checksum:
            raise damaged
    tensors = safetensors.torch.load(block)
    cloud = TTCloud.from_state_dict(tensors)
    lists = Lists(len(cloud), cloud.dim)
    lists.map(path, tensors["table"].numpy(), tensors["sizes"].numpy())
    return cloud, metric.rstrip(b"\0").decode(), lists
