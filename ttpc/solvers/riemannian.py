"""The manifold of tensors of fixed TT rank: tangent projection by autograd, and retraction by TT rounding.

The first core's `dim` and `N1` count as one axis of the tensor, so the first rank is not limited by `dim`.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor


class TangentSpace:
    """The tangent space at a cloud, written with left-orthogonal cores U and right-orthogonal cores V.

    A tangent vector is `sum over l of U_1 ... U_{l-1} delta_l V_{l+1} ... V_k`, a train of twice the rank. With each
    `delta_l` but the last orthogonal to `U_l`, the terms are orthogonal and its norm is that of the deltas.
    """

    def __init__(self, cores: Sequence[Tensor]) -> None:
        self._right = _right_orthogonal(_left_orthogonal(cores))
        self._left = _left_orthogonal(self._right)
        self.position = [
            self._right[0],
            *(torch.zeros_like(core) for core in self._right[1:]),
        ]  # the cloud's own deltas

    def cores(self, deltas: Sequence[Tensor]) -> list[Tensor]:
        """The tangent vector as a train."""
        if len(deltas) == 1:
            return list(deltas)
        cores = [torch.cat([deltas[0], self._left[0]], 2)]
        for delta, u, v in zip(deltas[1:-1], self._left[1:-1], self._right[1:-1], strict=True):
            cores.append(torch.cat([torch.cat([v, torch.zeros_like(u)], 2), torch.cat([delta, u], 2)]))
        return [*cores, torch.cat([self._right[-1], deltas[-1]])]

    def gradient(self, loss: Callable[[list[Tensor]], Tensor]) -> list[Tensor]:
        """Deltas of the projected gradient. Differentiating through `cores` finds it without the dense gradient."""
        with torch.enable_grad():
            deltas = [delta.detach().requires_grad_() for delta in self.position]
            *leading, last = torch.autograd.grad(loss(self.cores(deltas)), deltas)
        projected = []
        for delta, u in zip(leading, self._left, strict=False):
            basis = u.flatten(0, 1)
            projected.append(delta - u @ (basis.T @ delta.flatten(0, 1)))
        return [*projected, last]

    def retract(self, deltas: Sequence[Tensor], step: float) -> list[Tensor]:
        """The cloud plus `step` times a tangent vector, rounded to the cloud's ranks."""
        moved = [here + step * delta for here, delta in zip(self.position, deltas, strict=True)]
        return round_to(self.cores(moved), [len(core) for core in self._right[1:]])


def round_to(cores: Sequence[Tensor], ranks: Sequence[int]) -> list[Tensor]:
    """TT rounding: orthogonalise from the left, then truncate each rank by an SVD from the right."""
    cores = _left_orthogonal(cores)
    for level in range(len(cores) - 1, 0, -1):
        u, s, v = torch.linalg.svd(cores[level].flatten(1), full_matrices=False)
        rank = ranks[level - 1]
        cores[level] = v[:rank].unflatten(1, cores[level].shape[1:])
        cores[level - 1] = cores[level - 1] @ (u[:, :rank] * s[:rank])
    return cores


def _left_orthogonal(cores: Sequence[Tensor]) -> list[Tensor]:
    cores = list(cores)
    for level in range(len(cores) - 1):
        q, r = torch.linalg.qr(cores[level].flatten(0, 1))
        cores[level] = q.unflatten(0, cores[level].shape[:2])
        cores[level + 1] = torch.tensordot(r, cores[level + 1], 1)
    return cores


def _right_orthogonal(cores: Sequence[Tensor]) -> list[Tensor]:
    mirrored = _left_orthogonal([core.permute(2, 1, 0) for core in reversed(cores)])
    return [core.permute(2, 1, 0) for core in reversed(mirrored)]
