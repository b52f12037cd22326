"""Measures `tt-patchcore serve`, as its own process on a free port of 127.0.0.1. Memory is read from Linux's /proc."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import httpx
import numpy as np
from common import row
from PIL import Image

from tt_patchcore import Inspector
from tt_patchcore.images.finding import find_images
from ttpc.support.commands import run


class Server:
    def __init__(self, process: subprocess.Popen, client: httpx.Client, folder: Path) -> None:
        self.process, self.client, self.folder = process, client, folder

    def inspect(self, photo: Path, name: int = 0) -> dict:
        return self.client.post(f"/models/{name}/inspect", content=photo.read_bytes()).raise_for_status().json()

    def megabytes(self, field: str = "VmRSS") -> float:
        return int(re.findall(rf"{field}:\s*(\d+)", Path(f"/proc/{self.process.pid}/status").read_text())[0]) * 1024e-6

    def cpu_seconds(self) -> float:
        return time.clock_gettime(~self.process.pid << 3 | 2)  # Linux's id for a process's CPU clock


@contextmanager
def serving(checkpoint: str, prepare: Callable[[Path], None] = lambda _: None) -> Iterator[Server]:
    """The checkpoint as the product `0`, with --keep on a folder that `prepare` may fill."""
    with tempfile.TemporaryDirectory() as folder:
        prepare(Path(folder, "kept"))
        shutil.copy(checkpoint, f"{folder}/0.ckpt")
        program = "import sys, tt_patchcore.cli; sys.exit(tt_patchcore.cli.main())"
        command = [sys.executable, "-c", program, "serve", folder, "--port=0", f"--keep={folder}/kept"]
        environment = {name: value for name, value in os.environ.items() if name != "TT_PATCHCORE_TOKEN"}
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment) as process:
            try:
                address = next(line for line in process.stdout if line.startswith("Serving on")).split()[-1]
                with httpx.Client(base_url=address, timeout=120, trust_env=False) as client:
                    yield Server(process, client, Path(folder))
            finally:
                process.terminate()


def overhead(checkpoint: str, photos: str, *, count: int = 30) -> None:
    """A request against `Inspector` on the same file, in turns: as the photos are, and as JPEGs of five megapixels."""
    inspector, files = Inspector(checkpoint), find_images(photos)
    files = files[:: max(1, len(files) // count)][:count]
    row("photos", "recorded and kept", "clock", "Inspector, ms", "added, ms: median (quartiles)", "share")
    with serving(checkpoint) as server:

        def clocks() -> np.ndarray:
            return 1000 * np.array([time.perf_counter(), time.process_time() + server.cpu_seconds()])

        large = [server.folder / f"{number}.jpg" for number in range(len(files))]
        for file, target in zip(files, large, strict=True):
            Image.open(file).resize((2240, 2240), Image.Resampling.BICUBIC).save(target, quality=95)
        for label, chosen in (("as they are", files), ("2240 x 2240", large)):
            times, kept = np.zeros((len(chosen), 2, 2)), set()  # [photo, direct or served, clock]
            for number, file in [(0, chosen[0]), *enumerate(chosen)]:  # the first warms both up
                for side in (0, 1) if number % 2 else (1, 0):
                    start = clocks()
                    found = (inspector, server.inspect)[side](file)
                    times[number, side] = clocks() - start
                    kept |= {file} if side and found["recorded"] and found["kept"] else set()
            for clock, (direct, served) in zip(("wall", "CPU, client and server"), times.T, strict=True):
                (low, added, high), usual = np.percentile(served - direct, (25, 50, 75)), np.median(direct)
                spread = f"{added:.1f} ({low:.1f} to {high:.1f})"
                row(label, f"{len(kept)} of {len(chosen)}", clock, f"{usual:.0f}", spread, f"{added / usual:.1%}")


def products(checkpoint: str, photo: str, *, count: int = 200) -> None:
    """Copies of one checkpoint are added to a running server, and each answers once. Each holds its own bank."""
    with serving(checkpoint) as server:
        scores = {server.inspect(Path(photo))["raw_score"]}
        first, start = server.megabytes(), server.cpu_seconds()
        for name in range(1, count):
            os.link(server.folder / "0.ckpt", server.folder / f"{name}.ckpt")
        while (health := server.client.get("/health").json())["models"] < count:
            if health["broken"]:
                raise RuntimeError("A copy was refused.")
            time.sleep(1)
        seconds = (server.cpu_seconds() - start) / (count - 1)
        scores |= {server.inspect(Path(photo), name)["raw_score"] for name in range(count)}
        time.sleep(3)  # the server drops idle tables once a second
        last, peak = server.megabytes(), server.megabytes("VmHWM")
    print(
        f"A file of {Path(checkpoint).stat().st_size:,} bytes. One product: {first:,.0f} MB; {count}: {last:,.0f} MB,"
    )
    print(f"at most {peak:,.0f}. A further one: {(last - first) / (count - 1):.1f} MB, {seconds:.2f} s of CPU to load.")
    print(f"Raw scores from {min(scores)} to {max(scores)}.")


def endurance(checkpoint: str, replacement: str, photos: str, *, count: int = 3000, clients: int = 8) -> None:
    """Many requests at once. Halfway, the replacement is copied over the checkpoint, in place."""
    files, memory = find_images(photos), {}
    with serving(checkpoint) as server, ThreadPoolExecutor(clients) as pool:

        def ask(number: int) -> tuple[str, Path, float]:
            if number == count // 2:
                shutil.copyfile(replacement, server.folder / "0.ckpt")
            answer = server.inspect(file := files[number % len(files)])
            if (number + 1) % (count // 10) == 0:
                memory[number + 1] = round(server.megabytes())
            return answer["checkpoint"]["sha256"][:12], file, answer["score"]

        answers = list(pool.map(ask, range(count)))
        counted = server.client.get("/models").json()[0]["inspected"]
    print(f"{len(answers):,} answered, {counted:,} counted, by checkpoint: {dict(Counter(a[0] for a in answers))}.")
    print(f"{len(set(answers))} different scores for {len({a[:2] for a in answers})} pairs of checkpoint and photo.")
    print(f"MB after so many requests: {memory}")


if __name__ == "__main__":
    sys.exit(run("serving.py", __doc__, {one.__name__: one for one in (overhead, products, endurance)}, None))
