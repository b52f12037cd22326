"""The fit's rows of `speed.py`: its time against the release's and anomalib's, beside a busy process, and its steps."""

import json
import subprocess
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

import torch
from anomalib.models.components import KCenterGreedy
from support.counting import Count
from support.release import released
from torch import Tensor
from workloads import Workloads, seconds

from tt_patchcore import bank

Row = tuple[str, float, float, str]


def fitter(module: object, ratio: float) -> Callable[[Tensor], None]:
    return lambda patches: module.Bank().fit(patches, module.BankSettings(ratio), seed=0)


def against_release(patches: Tensor, ratio: float, repeats: int) -> list[float]:
    """The best of some turns each. A small fit comes first, which loads the compiled kernels."""
    fits = fitter(bank, ratio), fitter(released("tt_patchcore.bank"), ratio)
    fits[0](patches[:4096])
    return torch.tensor([[seconds(fit, patches) for fit in fits] for _ in range(repeats)]).amin(0).tolist()


def fit(loads: Workloads) -> Iterator[Row]:
    yield "fit, 1536-d, 100x, against the release", *against_release(loads.wide.patches.float(), 0.01, 1), "s"


def fit_anomalib(loads: Workloads) -> Iterator[Row]:
    patches = loads.wide.patches.float()
    fitter(bank, 0.01)(patches[:4096])
    times = seconds(fitter(bank, 0.01), patches), seconds(KCenterGreedy(patches, 0.01).sample_coreset)
    yield "fit, 1536-d, 100x, against anomalib's coreset", *times, "s"


def fit_lite(loads: Workloads) -> Iterator[Row]:
    patches = loads.lite.patches.float()
    alone, release = against_release(patches, 0.001, 3)
    yield "fit, Lite0, 1000x, against the release", alone, release, "s"
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as busy:
        try:
            beside = max(seconds(fitter(bank, 0.001), patches) for _ in range(3))
        finally:
            busy.kill()
    yield "that fit alone, against its slowest of three beside a busy process", alone, beside, "s"


def fit_steps(loads: Workloads) -> Iterator[Row]:
    """Ours is counted on the tests' second device, where it takes a GPU's path. The release has only one path."""
    patches = loads.lite.patches.float()
    with Count() as theirs:
        fitter(released("tt_patchcore.bank"), 0.01)(patches)
    counted = subprocess.run([sys.executable, __file__], input=patches.numpy().tobytes(), stdout=subprocess.PIPE)
    operations, syncs = json.loads(counted.stdout)
    yield "fit, Lite0, 100x, on a GPU's path, against the release", operations, theirs.operations, "operations"
    yield "the same", syncs, theirs.syncs, "syncs"


ROWS = (fit, fit_anomalib, fit_lite, fit_steps)

if __name__ == "__main__":  # the second device stays the process's accelerator, so it gets a process of its own
    sys.path.append(str(Path(__file__).parents[1]))
    from tests.second_device import DEVICE

    rows = torch.frombuffer(bytearray(sys.stdin.buffer.read()), dtype=torch.float32).view(-1, 152).to(DEVICE)
    with Count() as count:
        bank.Bank().to(DEVICE).fit(rows, bank.BankSettings(0.01), seed=0)
    print(json.dumps([count.operations, count.syncs]))
