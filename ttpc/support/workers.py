"""Threads that each take whole blocks of rows.

torch splits every operation among its threads, which then wait for each other. On small blocks that wastes much of
the cores, and when another process holds one of them, each wait can last a whole time slice. Threads that each work
through a block alone meet only when all blocks are done.
"""

import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

import torch

Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST_WORKERS = 16  # more would mostly wait for the interpreter's lock
_local = threading.local()
_one_at_a_time = threading.Lock()  # torch's thread count is the process's, so only one caller may borrow it


@contextmanager
def block_workers(enabled: bool = True) -> Iterator[None]:
    """Within, torch's threads work for `each`, and any other operation of the calling thread runs on one."""
    threads = torch.get_num_threads()
    if not enabled or threads == 1 or not _one_at_a_time.acquire(blocking=False):
        yield
        return
    _local.pool = ThreadPoolExecutor(min(threads, _MOST_WORKERS), "ttpc", torch.set_num_threads, (1,))
    try:
        torch.set_num_threads(1)
        yield
    finally:
        _local.__dict__.pop("pool").shutdown(cancel_futures=True)
        torch.set_num_threads(threads)
        _one_at_a_time.release()


def each(work: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """`work` on every item, in order. Its results must not depend on which thread does which."""
    items, pool = list(items), getattr(_local, "pool", None)
    return list(map(work, items) if pool is None or len(items) < 2 else pool.map(work, items))
