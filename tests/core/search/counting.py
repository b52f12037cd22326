"""Count what would bound a GPU: the operations that torch dispatches, and those that make the host wait for one.

    with Count() as count:
        work()
    count.operations, count.syncs, count.by_name.most_common(5)

Views count as operations, though they launch nothing. On a CPU the syncs are those that a GPU would make.
"""

from collections import Counter
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

# Each returns a Python value, or a tensor whose shape depends on the data, or checks a status on the host.
_WAITS = {
    *("_local_scalar_dense", "item", "is_nonzero", "equal", "allclose"),
    *("nonzero", "masked_select", "bincount", "repeat_interleave", "_coalesce"),
    *("_unique", "_unique2", "unique_dim", "unique_consecutive"),
    *("_linalg_check_errors", "_linalg_svd", "_linalg_eigh", "linalg_lstsq"),
}
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
_READS = {Tensor.tolist, Tensor.numpy, Tensor.cpu}  # on a CPU these reach no kernel


class Count(TorchDispatchMode):
    """`by_name` and `syncs_by_name` say where the totals come from."""

    def __init__(self) -> None:
        super().__init__()
        self.by_name: Counter[str] = Counter()
        self.syncs_by_name: Counter[str] = Counter()
        self._reads = _Reads(self.syncs_by_name)

    @property
    def operations(self) -> int:
        return self.by_name.total()

    @property
    def syncs(self) -> int:
        return self.syncs_by_name.total()

    def __enter__(self) -> "Count":
        self._reads.__enter__()
        return super().__enter__()

    def __exit__(self, *error: object) -> None:
        super().__exit__(*error)
        self._reads.__exit__(*error)

    def __torch_dispatch__(self, func: Any, types: Any, args: tuple = (), kwargs: dict | None = None) -> Any:
        name = func.overloadpacket.__name__
        self.by_name[name] += 1
        masked = name in _INDEXING and any(index is not None and index.dtype == torch.bool for index in args[1])
        if name in _WAITS or masked:
            self.syncs_by_name[name] += 1
        return func(*args, **(kwargs or {}))


class _Reads(TorchFunctionMode):
    def __init__(self, syncs: Counter[str]) -> None:
        super().__init__()
        self._syncs = syncs

    def __torch_function__(self, func: Callable, types: Any, args: tuple = (), kwargs: dict | None = None) -> Any:
        if func in _READS:
            self._syncs[func.__name__] += 1
        return func(*args, **(kwargs or {}))
