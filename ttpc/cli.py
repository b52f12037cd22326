"""The `ttpc` command. Each function imports what it needs, so that help does not wait for torch."""

import time
from collections.abc import Sequence
from typing import Any

import ttpc
from ttpc.ann import commands
from ttpc.support.commands import Commands, refuse_overwrite, run


def fit(
    vectors: str,
    output: str,
    *,
    budget: int | None = None,
    shape: list[int] | None = None,
    rank: int | None = None,
    num_cores: int = 2,
    dtype: str = "float32",
    solver: str = "als",
    solver_options: dict[str, Any] | None = None,
    seed: int = 0,
    device: str = "cpu",
) -> None:
    """Compress a file of vectors into a cloud file, and report its size and error.

    Args:
        vectors: A .npy file of shape [n, dim], or any other format of `ttpc ann`.
        output: The cloud file to write.
        budget: The most parameters. Without this or a shape, a hundredth of the numbers in the file.
        shape: One size for each core; needs a rank.
        rank: The rank between cores.
        num_cores: How many cores share a budget.
        dtype: How the cores are stored: float32, float16, int8 or int4.
        solver: als or paper.
        solver_options: Options of the solver, as in --solver_options.steps=512.
        seed: Seed of the solver.
        device: Where to compute.
    """
    from ttpc.ann import read_vectors
    from ttpc.quantize import parse_dtype
    from ttpc.support.progress import progress_bar
    from ttpc.support.source import Source

    refuse_overwrite(output, vectors)
    stored = parse_dtype(dtype)
    points = read_vectors(vectors)
    count, dim = points.shape
    if budget is None and shape is None:
        budget = max(count // 100, 2) * dim + num_cores
    cloud = ttpc.fit(
        points,
        budget,
        shape=shape,
        rank=rank,
        num_cores=num_cores,
        solver=solver,
        seed=seed,
        device=device,
        dtype=stored,
        **(solver_options or {}),
    )
    cloud.save(output)

    total = worst = spread = 0.0
    centre = cloud.centroids(1).mean(0)
    with progress_bar("Measuring the error", count) as advance:
        for _, block in Source(points, vectors, device).blocks():
            distances = cloud.nearest(block)[0]
            total, worst = total + float(distances.sum()), max(worst, float(distances.max()))
            spread += float((block - centre).norm(dim=1).sum())
            advance(len(block))
    ratio = count * dim * points.dtype.itemsize / cloud.nbytes
    print(f"{output}: {len(cloud):,} points, shape {cloud.shape}, ranks {cloud.ranks}")
    print(f"size: {cloud.num_parameters:,} parameters in {cloud.nbytes:,} bytes, {ratio:.1f} times smaller")
    print(f"error (distance to the cloud): mean {total / count:.4g}, largest {worst:.4g}")
    print(f"for scale, the mean distance to the cloud's centre is {spread / count:.4g}")


def toy(
    *,
    output: str = "results/toy.png",
    solver: str = "paper",
    solver_options: dict[str, Any] | None = None,
    seed: int = 0,
) -> None:
    """Fit the paper's three toy clouds (8,192 points, 64 x 128, rank 8) and draw its figure.

    Args:
        output: The picture to write.
        solver: paper or als.
        solver_options: Options of the solver, as in --solver_options.steps=512.
        seed: Seed of the data and the solver.
    """
    from ttpc import toys

    data, clouds = toys.toy_points(seed=seed), {}
    for name, points in data.items():
        start = time.perf_counter()
        clouds[name] = ttpc.fit(points, shape=(64, 128), rank=8, solver=solver, seed=seed, **(solver_options or {}))
        seconds = time.perf_counter() - start
        there, back = toys.mean_distances(clouds[name], points)
        print(f"{name}: data to cloud {there:.2%}, cloud to data {back:.2%} of the diagonal; {seconds:.0f} s")
    toys.draw(data, clouds, output)
    print(f"Wrote {output}")


def main(argv: Sequence[str] | None = None) -> int:
    ann: Commands = {
        "build": commands.build,
        "search": commands.search,
        "verify": commands.verify,
        "eval": commands.evaluate,
    }
    return run("ttpc", "Tensor-train point clouds.", {"fit": fit, "toy": toy, "ann": ann}, argv)
