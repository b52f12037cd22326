"""The processes that fit one cloud together, and their random numbers."""

import torch
import torch.distributed as dist
from torch import Tensor


class Group:
    """Collectives over `torch.distributed`'s default group; with one process each is the identity.

    Random numbers are drawn on the CPU, so that a seed means the same on every device.
    """

    def __init__(self, device: torch.device, seed: int, distributed: bool = False) -> None:
        if distributed and not (dist.is_available() and dist.is_initialized()):
            raise ValueError("distributed=True needs a process group. Call torch.distributed.init_process_group.")
        self.device = device
        self.size = dist.get_world_size() if distributed else 1
        self.rank = dist.get_rank() if distributed else 0
        self.generator = torch.Generator("cpu").manual_seed((seed + 1_000_003 * self.rank) % (1 << 63))

    def sum(self, values: Tensor) -> Tensor:
        if self.size > 1:
            values = values.contiguous().clone()
            dist.all_reduce(values)
        return values

    def total(self, value: float | Tensor) -> float:
        if self.size == 1:
            return float(value)
        return float(self.sum(torch.as_tensor(value, dtype=torch.float64, device=self.device)))

    def gather(self, rows: Tensor) -> Tensor:
        """Every process's rows, in order of rank. Their numbers may differ."""
        if self.size == 1:
            return rows
        counts = torch.zeros(self.size, dtype=torch.long, device=self.device)
        counts[self.rank] = len(rows)
        counts = self.sum(counts)
        joined = rows.new_zeros(int(counts.sum()), *rows.shape[1:])
        joined.narrow(0, int(counts[: self.rank].sum()), len(rows)).copy_(rows)
        return self.sum(joined)

    def agree(self, values: Tensor) -> Tensor:
        """The first process's values."""
        if self.size > 1:
            values = values.contiguous().clone()
            dist.broadcast(values, 0)
        return values

    def uniform(self, *shape: int) -> Tensor:
        return torch.rand(shape, generator=self.generator, dtype=torch.float64, device="cpu").to(self.device)

    def normal(self, *shape: int) -> Tensor:
        """Float64 normal numbers, the same in every process."""
        values = torch.randn(shape, generator=self.generator, dtype=torch.float64, device="cpu")
        return self.agree(values.to(self.device))

    def integers(self, high: int, count: int) -> Tensor:
        return torch.randint(high, (count,), generator=self.generator, device="cpu").to(self.device)

    def draw(self, weights: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """About `count` of all processes' rows, by weight and without repeats: this one's indices, and new weights.

        A row too heavy to miss is always taken, and the new weights keep every weighted sum unbiased.
        """
        weights = weights.double()
        level = self.sum(weights.sum()) / count
        for _ in range(8):  # the weight at which a row becomes certain
            level *= self.sum(weights.clamp_max(level).sum()) / (level * count)
        level = torch.where(self.sum(weights.count_nonzero()) <= count, 0, level)
        indices = (self.uniform(len(weights)) * level < weights).nonzero()[:, 0]
        return indices, weights[indices].clamp_min(level)
