"""The paper's three toy clouds, and its figure of them."""

from collections.abc import Mapping

import numpy as np
import torch
from matplotlib.figure import Figure

from ttpc import storage
from ttpc.cloud import TTCloud


def toy_points(count: int = 8192, seed: int = 0) -> dict[str, np.ndarray]:
    """Each `[count, 2]`. The paper describes them in words; the sizes and the loop's curve are ours."""
    rng = np.random.default_rng(seed)

    def on_circle(angles: np.ndarray) -> np.ndarray:
        return np.stack([np.cos(angles), np.sin(angles)], 1)

    turn = rng.uniform(0, 2 * np.pi, count)
    uneven = turn + 0.7 * np.sin(turn)
    parts = [
        on_circle(uneven) * (1 + 0.2 * np.cos(3 * uneven))[:, None],
        on_circle(turn) * 0.35 * np.sqrt(rng.uniform(size=(count, 1))),
        rng.normal((0, 1.9), 0.2, (count, 2)),
    ]
    toys = {
        "semicircle": on_circle(turn / 2),
        "circles": on_circle(turn) * 0.35 + rng.integers(4, size=(count, 2)),
        "mixture": np.stack(parts)[rng.integers(3, size=count), np.arange(count)],
    }
    return {name: points.astype(np.float32) for name, points in toys.items()}


def mean_distances(cloud: TTCloud, points: np.ndarray) -> tuple[float, float]:
    """From the points to the cloud and back, as shares of the diagonal of the points' bounding box."""
    diagonal = float(np.linalg.norm(np.ptp(points, axis=0)))
    as_cloud = TTCloud([torch.from_numpy(points).T[..., None]])
    there, back = cloud.nearest(points)[0].mean(), as_cloud.nearest(cloud[:])[0].mean()
    return float(there) / diagonal, float(back) / diagonal


def draw(toys: Mapping[str, np.ndarray], clouds: Mapping[str, TTCloud], path: storage.StrPath) -> None:
    """A row for each toy: both levels of centroids over the data, then the data's density and the cloud's."""
    figure = Figure(figsize=(11, 2.75 * len(toys)), layout="constrained")
    for row, (name, points) in zip(figure.subplots(len(toys), 4, squeeze=False), toys.items(), strict=True):
        cloud = clouds[name]
        centre, half = (points.max(0) + points.min(0)) / 2, 0.55 * np.ptp(points, axis=0).max()
        limits = [(middle - half, middle + half) for middle in centre]
        for level, size in ((1, 14), (2, 0.3)):
            row[level - 1].scatter(*points.T, s=0.6, linewidths=0, color="tab:blue")
            row[level - 1].scatter(*cloud.centroids(level).numpy().T, s=size, linewidths=0, color="tab:orange")
            row[level - 1].set_title(f"{name}: level {level} centroids", fontsize=10)
        densities = [np.histogramdd(side, 72, limits, density=True)[0].T for side in (points, cloud[:].numpy())]
        for axes, density, title in zip(row[2:], densities, ("data", "cloud"), strict=True):
            axes.imshow(density, origin="lower", extent=(*limits[0], *limits[1]), vmax=densities[0].max())
            axes.set_title(f"density of the {title}", fontsize=10)
        for axes in row:
            axes.set(xlim=limits[0], ylim=limits[1], xticks=[], yticks=[], aspect="equal")
    with storage.atomic_path(path) as scratch:
        figure.savefig(scratch, dpi=100)
