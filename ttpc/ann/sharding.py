"""Building one index with several processes, started by torchrun on a shared file system."""

import secrets
from collections.abc import Callable
from datetime import timedelta
from pathlib import Path

import numpy as np
import torch
import torch.distributed as dist

from ttpc.ann.files.vectors import Vectors
from ttpc.ann.index import TTIndex
from ttpc.ann.store import index_file

# For the first process's training. One that dies closes its sockets, and is seen at once.
_PATIENCE = timedelta(hours=24)


def build(train: Callable[[], TTIndex], vectors: Vectors, output: Path) -> TTIndex | None:
    """Each process adds a share of the rows. The first also trains, merges the shares and returns the index.

    The shares are hidden files beside `output`, in no folder: on NFS, a folder with a mapped file cannot be removed.
    """
    dist.init_process_group("gloo", timeout=_PATIENCE)
    try:
        rank, size = dist.get_rank(), dist.get_world_size()
        token = torch.tensor(secrets.randbits(48), device="cpu")
        dist.broadcast(token, 0)
        empty, *shares = (output.with_name(f".{int(token):x}.share{number}") for number in range(size))
        try:
            if rank == 0:
                train().save(empty)
            dist.barrier()
            _add_and_merge(rank, vectors, empty, shares, output)
            dist.barrier()
        finally:
            for path in (empty, *shares):
                path.unlink(missing_ok=True)
        return None if rank else TTIndex.load(output)
    finally:
        dist.destroy_process_group()


def _add_and_merge(rank: int, vectors: Vectors, empty: Path, shares: list[Path], output: Path) -> None:
    """Whatever this maps is released when it returns."""
    index, size = TTIndex.load(empty), len(shares) + 1
    start, stop = len(vectors) * rank // size, len(vectors) * (rank + 1) // size
    index.add(vectors.rows(start, stop), np.arange(start, stop), spill_dir=output.parent, progress=rank == 0)
    if rank:
        index.save(shares[rank - 1])
    dist.barrier()
    if rank == 0:
        index._lists.extend([segment for path in shares for segment in index_file.load(path).segments], output.parent)
        index.save(output)
