"""`ttpc ann build`, `search`, `verify` and `eval`. Each imports what it needs, so that `--help` answers at once."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ttpc.ann.files.vectors import Vectors


def build(
    base: str,
    output: str,
    *,
    rows: int | None = None,
    shape: list[int] | None = None,
    rank: int | None = None,
    metric: str | None = None,
    codec: str = "flat",
    solver: str = "auto",
    solver_options: dict[str, Any] | None = None,
    seed: int = 0,
    device: str = "cpu",
) -> None:
    """Train an index on a file of vectors and add them all. Under torchrun, each process adds a share.

    Args:
        base: The vectors: a file, or a quoted pattern for the pieces of one. Their ids are their row numbers.
        output: The index file to write.
        rows: Use only the first so many.
        shape: The cloud's shape. By default about one bucket for 16 vectors, laid out to suit a sample.
        rank: The cloud's rank.
        metric: euclidean, cosine or inner_product. By default what an HDF5 file says, or else euclidean.
        codec: flat stores vectors whole, sq8 a byte a number, and pqM, as in pq16, M bytes a vector.
        solver: auto, als, or paper for the paper's two stages.
        solver_options: Options of the solver, as in --solver_options.rounds=8.
        seed: Seed of the sample and the solver.
        device: Where to train.
    """
    from ttpc.ann import sharding
    from ttpc.ann.evaluation import bucket_statistics
    from ttpc.ann.index import TTIndex
    from ttpc.support.commands import refuse_overwrite

    refuse_overwrite(output, base)
    vectors, metric = _open_base(base, rows, metric)

    def train() -> TTIndex:
        return TTIndex.train(
            vectors,
            shape,
            rank,
            metric=metric,
            codec=codec,
            solver=solver,
            seed=seed,
            device=device,
            **(solver_options or {}),
        )

    Path(output).parent.mkdir(parents=True, exist_ok=True)
    if int(os.environ.get("WORLD_SIZE", "1")) > 1:
        index = sharding.build(train, vectors, Path(output))
    else:
        index = train()
        index.add(vectors, spill_dir=Path(output).parent)
        index.save(output)
    if index is not None:
        empty, expected = bucket_statistics(index.bucket_sizes())
        print(
            f"{output}: {len(index):,} vectors in buckets of shape {index.cloud.shape}; "
            f"{empty:.1%} are empty, and the expected size is {expected:.1f}."
        )


def search(
    index: str,
    queries: str,
    *,
    output: str = "results/neighbors.npz",
    k: int = 10,
    nprobe: int = 64,
    beam: int | None = None,
    rerank: str | None = None,
    candidates: int | None = None,
) -> None:
    """Search an index, and write the arrays `ids` and `distances`, both [queries, k], to a .npz file.

    Args:
        index: An index file.
        queries: A file of vectors. Of an HDF5 file, its test set.
        output: The file to write.
        k: Neighbours for each query.
        nprobe: Buckets to scan for each query.
        beam: Nodes kept on each level above the buckets. By default it grows with nprobe.
        rerank: The file that the index was built from. The best by their codes are scored again from it.
        candidates: How many are scored again. By default 4 times k, and at least 64.
    """
    import numpy as np

    from ttpc.ann import metrics
    from ttpc.ann.files.vectors import read_vectors
    from ttpc.ann.index import TTIndex
    from ttpc.storage import atomic_path
    from ttpc.support.blocks import spans
    from ttpc.support.checks import positive_int
    from ttpc.support.commands import refuse_overwrite
    from ttpc.support.progress import progress_bar

    refuse_overwrite(output, index, queries, *([rerank] if rerank else []))
    opened = TTIndex.load(index)
    points = metrics.load(read_vectors(queries, "test"), opened.metric, "queries", opened.cloud.dim)
    originals = None if rerank is None else read_vectors(rerank)
    shape = (len(points), positive_int(k, "k"))
    distances, ids = np.empty(shape, np.float32), np.empty(shape, np.int64)
    with progress_bar("Searching", len(points)) as advance:
        for span in spans(len(points), 1, 4096):
            distances[span], ids[span] = opened.search(
                points[span], k, nprobe, beam=beam, rerank=originals, candidates=candidates
            )
            advance(span.stop - span.start)
    with atomic_path(output) as scratch, scratch.open("wb") as file:
        np.savez(file, ids=ids, distances=distances)
    print(f"{output}: {k} neighbours for each of {len(points):,} queries.")


def verify(index: str) -> None:
    """Read a whole index file, and fail if a byte of it has changed since it was written.

    Args:
        index: An index file.
    """
    from ttpc.ann.index import TTIndex

    (opened := TTIndex.load(index)).verify()
    print(f"{index} is whole: {len(opened):,} vectors.")


def evaluate(
    *,
    base: str,
    queries: str | None = None,
    ground_truth: str | None = None,
    output: str = "results/ann",
    rows: int | None = None,
    shape: list[int] | None = None,
    ranks: list[int] | None = None,
    metric: str | None = None,
    codec: str = "flat",
    solver: str = "auto",
    solver_options: dict[str, Any] | None = None,
    baselines: Sequence[str] = ("GNO-IMI",),
    baseline_size: int | None = None,
    peers: list[str] | None = None,
    seed: int = 0,
    device: str = "cpu",
    k: int = 1,
) -> None:
    """The paper's evaluation against GNO-IMI, and a race against faiss.

    Args:
        base: The vectors to index.
        queries: The queries. An HDF5 base has its own.
        ground_truth: Their neighbours' ids. An HDF5 base has its own; otherwise they are computed and cached.
        output: The folder for the tables and the figure.
        rows: Use only the first so many base vectors.
        shape: The cloud's shape. By default about one bucket for 16 vectors, laid out to suit a sample.
        ranks: An index is built for each. By default one, of the default rank.
        metric: euclidean or cosine. By default what an HDF5 file says, or else euclidean.
        codec: flat, sq8 or pqM, for our indexes and the default peers. With pqM, all rerank from the base, in memory.
        solver: auto, als, or paper for the paper's two stages.
        solver_options: Options of the solver.
        baselines: GNO-IMI, NO-IMI, both or none. Differences are from the first.
        baseline_size: Vectors in each of its two codebooks. By default, for as many cells as the cloud has.
        peers: faiss factory strings to race, or none. By default those that suit the size and the codec.
        seed: Seed of the samples and the solvers.
        device: Where to train the clouds.
        k: Neighbours that a query asks for in the race.
    """
    from ttpc.ann import metrics
    from ttpc.ann.evaluation import report, run, truth
    from ttpc.ann.files.vectors import read_vectors
    from ttpc.support.checks import positive_int

    vectors, metric = _open_base(base, rows, metric)
    if queries is None:
        if not vectors.has_datasets:
            raise ValueError(f"{base} holds no queries of its own. Give --queries.")
        queries = base
        ground_truth = ground_truth or (base if rows is None else None)
    points = metrics.load(read_vectors(queries, "test"), metric, "queries", vectors.shape[1])
    positive_int(len(points), "The number of queries")
    if positive_int(k, "k") > len(vectors):
        raise ValueError(f"k={k} is more than the {len(vectors)} base vectors. Ask for fewer.")
    settings = run.Settings(
        metric, shape, ranks, solver, solver_options or {}, baselines, baseline_size, peers, seed, device, codec
    )
    if ground_truth is None:
        nearest = truth.cached(vectors, points, metric, Path(output), k)
    else:
        nearest = truth.checked(read_vectors(ground_truth, "neighbors"), vectors, points, metric, k)
    Path(output).mkdir(parents=True, exist_ok=True)
    print(report.write(run.evaluate(vectors, points, nearest, settings, Path(output)), Path(output)))


def _open_base(path: str, rows: int | None, metric: str | None) -> tuple["Vectors", str]:
    from ttpc.ann import metrics
    from ttpc.ann.files.vectors import read_vectors
    from ttpc.support.checks import positive_int

    vectors = read_vectors(path)
    if rows is not None:
        if positive_int(rows, "rows") > len(vectors):
            raise ValueError(f"rows={rows} is more than the {len(vectors)} in {path}. Ask for fewer.")
        vectors = vectors.rows(0, rows)
    if not len(vectors):
        raise ValueError(f"{path} holds no vectors. Check the path.")
    return vectors, metrics.check_metric(metric or vectors.metric or "euclidean")
