"""Run by torchrun. The second process has few points, and they are unlike any of the first's."""

import sys

import torch.distributed as dist

from tests.helpers import clustered, fit, randn

COMMON, RARE = clustered(3000, 16), 30 + randn(40, 16)
CASES = {
    "uneven": {"shape": (24, 64)},
    "deep": {"shape": (24, 8, 16), "alpha": 0.9, "tail_power": 0},
    "empty": {"shape": (24, 64)},
    "paper": {"shape": (16, 32), "solver": "paper", "steps": 100, "sample": 256},
}

if __name__ == "__main__":
    dist.init_process_group("gloo")
    rank = dist.get_rank()
    for name, options in CASES.items():
        own = COMMON if rank == 0 else RARE[:0] if name == "empty" else RARE
        fit(own, rank=4, distributed=True, **options).save(f"{sys.argv[1]}/{name}{rank}")
    dist.destroy_process_group()
