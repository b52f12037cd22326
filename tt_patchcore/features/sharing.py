"""One backbone in memory for all models with equal weights, which are known by their hash.

Each model keeps its own modules, and only the tensors' memory is common. So moving or casting one leaves the others
alone, and loading other weights into one first gives it a copy. Nothing here is saved or exported with a model.
"""

import hashlib
import threading
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any
from weakref import WeakKeyDictionary, WeakValueDictionary

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from ttpc.support import allocator

Features = Callable[[Tensor], dict[str, Tensor]]

_INITIALISING = {"uniform_", "normal_", "kaiming_uniform_", "trunc_normal_", "erfinv_", "mul_", "add_", "clamp_"}


@dataclass(eq=False)
class _Shared:
    digest: str
    tensors: dict[str, Tensor]
    copies: dict[Hashable, Features] = field(default_factory=dict)


_known: WeakValueDictionary[tuple[str, str, torch.device], _Shared] = WeakValueDictionary()
_users: WeakKeyDictionary[nn.Module, _Shared] = WeakKeyDictionary()  # a backbone goes with its last model
_lock = threading.Lock()
_loading = ContextVar("loading", default=False)


def digest_of(network: nn.Module) -> str:
    """The SHA-256 of the weights' names, types, shapes and values. It does not depend on the file that held them."""
    digest = hashlib.sha256()
    for name, tensor in sorted(network.state_dict().items()):
        if not name.endswith("num_batches_tracked"):
            digest.update(f"{name} {tensor.dtype} {list(tensor.shape)}".encode())
            digest.update(tensor.cpu().reshape(-1).view(torch.uint8).numpy().data)
    return digest.hexdigest()


def in_memory(name: str, digest: str) -> Mapping[str, Tensor] | None:
    with _lock:
        return next((shared.tensors for key, shared in _known.items() if key[:2] == (name, digest)), None)


def share(network: nn.Module, name: str, digest: str | None = None) -> None:
    """Let `network`, a backbone of this `name`, use the common memory on its device. Give its `digest` if known."""
    own = network.state_dict(keep_vars=True)
    if (before := _users.get(network)) is None:
        network.register_load_state_dict_pre_hook(_withdraw)
    digest = digest or (before.digest if before else digest_of(network))
    with _lock:
        offered = _Shared(digest, {key: tensor.data for key, tensor in own.items()})
        shared = _users[network] = _known.setdefault((name, digest, next(network.parameters()).device), offered)
    for key, tensor in own.items():
        tensor.data = shared.tensors[key]


def _withdraw(network: nn.Module, *_: Any) -> None:
    if _users.pop(network, None) is not None:
        for tensor in network.state_dict(keep_vars=True).values():
            tensor.data = tensor.data.clone()


def common_copy(network: nn.Module, kind: Hashable, make: Callable[[], Features]) -> Features:
    """What `make` derives from `network`, made once for all that share it."""
    shared, (key, first) = _users.get(network), next(network.named_parameters())
    if shared is None or first.data_ptr() != shared.tensors[key].data_ptr():  # it has been cast or moved since
        return make()
    if any(module._forward_hooks for module in network.modules()):
        return make()  # some of timm's networks gather features in hooks, where two threads would get each other's
    if kind not in shared.copies:
        shared.copies[kind] = _RememberingTheProbe(make())
    return shared.copies[kind]


class _RememberingTheProbe:
    """Every checkpoint is checked on the same image, and the backbone is most of that work."""

    def __init__(self, features: Features) -> None:
        self._features = features
        self._last: tuple[Tensor, dict[str, Tensor]] | None = None

    def __call__(self, images: Tensor) -> dict[str, Tensor]:
        if not _loading.get():
            return self._features(images)
        if (last := self._last) is None or not torch.equal(last[0], images):
            last = self._last = images, self._features(images)
        return last[1]


class _NoRandomWeights(TorchFunctionMode):
    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        target = args[0] if args else (kwargs or {}).get("tensor")
        if isinstance(target, nn.Parameter) and getattr(function, "__name__", None) in _INITIALISING:
            return target
        return function(*args, **(kwargs or {}))


@contextmanager
def loading() -> Iterator[None]:
    """Around a strict load, in this thread: backbones are shared, and get no random weights only to lose them."""
    token = _loading.set(True)
    try:
        with _NoRandomWeights():
            yield
    finally:
        _loading.reset(token)
        allocator.give_back()  # the model's own copy of the weights leaves holes among its small objects


def is_loading() -> bool:
    return _loading.get()
