"""Building one index with several processes, started by torchrun on a shared file system."""

import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from datetime import timedelta
from pathlib import Path

import numpy as np
import torch
import torch.distributed as dist

from ttpc.ann.files.vectors import Vectors
from ttpc.ann.index import TTIndex

_PATIENCE = timedelta(
    hours=24
)  # for the first process's training; one that dies closes its sockets, and is seen at once


def build(train: Callable[[], TTIndex], vectors: Vectors, output: Path) -> TTIndex | None:
    """Each process adds a share of the rows. The first also trains, merges the shares and returns the index."""
    dist.init_process_group("gloo", timeout=_PATIENCE)
    try:
        rank, size = dist.get_rank(), dist.get_world_size()
        with ExitStack() as stack:
            folder = Path()
            if rank == 0:
                folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix=".shards", dir=output.parent)))
                train().save(folder / "empty")
            folder = output.parent / _from_first(folder.name)

            index = TTIndex.load(folder / "empty")
            start, stop = len(vectors) * rank // size, len(vectors) * (rank + 1) // size
            index.add(vectors.rows(start, stop), np.arange(start, stop), spill_dir=folder, progress=rank == 0)
            if rank:
                index.save(folder / str(rank))
            dist.barrier()
            if rank:
                return None
            for other in range(1, size):
                index._lists.absorb(TTIndex.load(folder / str(other))._lists)
            index.save(output)
            return index
    finally:
        dist.destroy_process_group()


def _from_first(name: str) -> str:
    letters = torch.tensor(list(name.encode().ljust(64)), dtype=torch.uint8, device="cpu")
    dist.broadcast(letters, 0)
    return bytes(letters.tolist()).decode().rstrip()
