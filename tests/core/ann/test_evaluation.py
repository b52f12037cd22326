import csv

import faiss
import h5py
import numpy as np
import pytest
import torch

from tests.helpers import ROOT, clustered, distances
from ttpc.ann import read_vectors
from ttpc.ann.evaluation import buckets, peers, race, truth
from ttpc.ann.evaluation.gno_imi import GnoImi
from ttpc.cli import main

BASE, QUERIES = clustered(2000, 8), clustered(70, 8, seed=5)
NEAREST = distances(QUERIES, BASE).argsort(1)[:, :5]


def cells_of(model):
    return (model.s[:, None] + model.alpha[..., None] * model.t).flatten(0, 1)


def test_gno_imi_assigns_as_brute_force_does_and_beats_no_imi():
    errors = []
    for generalized, iterations in ((False, 0), (False, 8), (True, 8)):
        model = GnoImi.train(BASE, 8, generalized=generalized, iterations=iterations)
        squares, cells = model.nearest(BASE, 2)
        every = distances(BASE, cells_of(model)).square().float()
        torch.testing.assert_close(squares, every.topk(2, largest=False).values, atol=1e-3, rtol=1e-3)
        torch.testing.assert_close(squares, every.gather(1, cells), atol=1e-3, rtol=1e-3)
        assert model.num_parameters == 2 * 8 * 8 + 64 * generalized
        errors.append(squares[:, 0].mean())
    assert errors[0] > errors[1] > errors[2]


def test_each_gno_imi_solve_zeroes_its_gradient():
    model = GnoImi.train(BASE, 4, iterations=0)
    cells, state = model.nearest(BASE)[1][:, 0], GnoImi(model.s, model.t, model.alpha)
    model.solve(BASE, cells)
    for name in ("alpha", "t", "s"):
        setattr(state, name, solved := getattr(model, name).clone().requires_grad_())
        loss = (cells_of(state)[cells] - BASE).square().sum(1).mean()
        assert torch.autograd.grad(loss, solved)[0].abs().max() < 1e-4


def test_the_measures_by_hand():
    sizes = np.array([3, 0, 1, 4])
    assert buckets.bucket_statistics(sizes) == (0.25, 26 / 8)
    lengths = buckets.shortlists(
        lambda q: torch.tensor([[2, 1, 0]] * len(q)), torch.ones(3, 1), torch.tensor([2, 0, 3]), sizes
    )
    assert lengths.tolist() == [1, 4, np.inf]
    assert buckets.Buckets("", None, 0, 0, sizes, lengths).recall([0, 1, 3, 4, 99]).tolist() == [
        0,
        1 / 3,
        1 / 3,
        2 / 3,
        2 / 3,
    ]
    result = race.Race("", 0, 0, [race.Lap("", 0.8, 100), race.Lap("", 0.85, 10), race.Lap("", 0.9, 50)])
    assert result.per_second_at(0.85) == pytest.approx(1 / 0.015)
    assert np.isnan(result.per_second_at(0.95))


def test_recall_counts_each_true_neighbour_and_no_missing_one():
    track, ids = race.Track(BASE.numpy(), QUERIES, BASE[NEAREST[:, :4]], "euclidean"), NEAREST.numpy()
    assert [track.recall(ids[:, :4]), track.recall(ids[:, 1:]), track.recall(0 * ids - 1)] == [1, 0.75, 0]
    assert [track.recall(ids, 1), track.recall(ids[:, 1:], 1)] == [1, 0]


def test_ground_truth_is_computed_once_for_each_base(tmp_path, monkeypatch):
    large = clustered(20_000, 8)
    expected = distances(QUERIES, large).argsort(1)[:, :3]
    assert torch.equal(truth.cached(large, QUERIES, "euclidean", tmp_path, 3), expected)
    assert torch.equal(truth.cached(large.flip(0), QUERIES, "euclidean", tmp_path, 3), 19_999 - expected)
    monkeypatch.delattr(truth, "compute")
    assert torch.equal(truth.cached(large, QUERIES, "euclidean", tmp_path, 3), expected)


@pytest.mark.parametrize(
    ("ids", "message"),
    [
        (NEAREST + 1999, "another base: its ids"),
        (NEAREST.roll(1, 0), "nearer vector"),
        (NEAREST[:9], "9 rows for 70"),
        (QUERIES, "not neighbour ids"),
    ],
)
def test_foreign_ground_truth_is_caught(tmp_path, ids, message):
    np.save(tmp_path / "truth.npy", ids.numpy())
    with pytest.raises(ValueError, match=message):
        truth.checked(read_vectors(tmp_path / "truth.npy"), BASE.numpy(), QUERIES, "euclidean")


def test_real_ground_truth_is_accepted_only_with_its_own_base(data):
    def check(*names):
        ids, base, queries = (read_vectors(data / "vectors" / name) for name in names)
        return truth.checked(ids, base, torch.from_numpy(queries[:]), "euclidean")

    assert len(check("formats/gt_10000_1000_20", "formats/data_10000_20", "formats/queries_1000_20")) == 1000
    with pytest.raises(ValueError, match="another base"):
        check("deep/deep1B_groundtruth.ivecs", "deep/deep_10k.fvecs", "deep/deep_query.fvecs")


def test_eval_runs_on_an_angular_hdf5_file(tmp_path):
    neighbors = torch.cosine_similarity(QUERIES[:, None], BASE, dim=2).argsort(1, descending=True)[:, :5]
    with h5py.File(path := tmp_path / "set.hdf5", "w") as file:
        file.update(train=BASE.numpy(), test=QUERIES.numpy(), neighbors=neighbors.numpy())
        file.attrs["distance"] = "angular"
    options = ["--shape", "4", "4", "4", "--ranks", "2", "4", "--baselines", "GNO-IMI", "NO-IMI", "--k", "3"]
    assert main(["ann", "eval", "--base", str(path), "--output", str(tmp_path), *options]) == 0

    def table(name):
        return list(csv.DictReader((tmp_path / name).read_text("utf-8-sig").splitlines()))

    assert {row["method"]: int(row["parameters"]) for row in table("buckets.csv")} == {
        "GNO-IMI": 192,
        "NO-IMI": 128,
        "TT rank 2": 88,
        "TT rank 4": 208,
    }
    assert {row["recall"] for row in table("recall.csv") if row["shortlist"] == "2000"} == {"1.0"}
    assert {row["index"] for row in table("speed.csv") if float(row["recall"]) >= 0.97} >= {
        "TT rank 4",
        "HNSW32,Flat",
        "IVF64,Flat",
    }
    assert (tmp_path / "results.png").stat().st_size > 10_000


def test_peers_that_scan_in_order_answer_as_faiss_does(tmp_path):
    originals = faiss.IndexFlatL2(8)
    originals.add(BASE.numpy()[:600])
    workshop = peers.Workshop(BASE.numpy()[:600], "euclidean", tmp_path, 0)
    for factory, flat in [("IVF16,Flat", None), ("IVF16_HNSW32,PQ2x6np", originals)]:
        for way in peers.Peer(workshop.build(factory)[0], flat, 3).ways():
            ordered, plain = way.prepare(2)
            np.testing.assert_array_equal(ordered(QUERIES.numpy()), plain(QUERIES.numpy()))
    assert not list(tmp_path.iterdir())


def test_eval_races_product_codes_with_reranking(tmp_path):
    np.save(base := tmp_path / "base.npy", BASE[:600])
    np.save(queries := tmp_path / "queries.npy", QUERIES[:20])
    words = ["--base", base, "--queries", queries, "--output", tmp_path, "--ranks", 4, "--baselines", "none"]
    assert main(["ann", "eval", *map(str, words), "--codec", "pq2", "--peers", "IVF8,PQ4x4fsr"]) == 0
    laps = list(csv.DictReader((tmp_path / "speed.csv").read_text("utf-8-sig").splitlines()))
    timed = {lap["index"] for lap in laps if float(lap["recall"]) >= 0.95 and float(lap["singles_per_second"]) > 0}
    assert timed == {"TT rank 4", "IVF8,PQ4x4fsr"}
    assert not list(tmp_path.glob(".*"))


def test_the_papers_config_parses_and_asks_for_its_data(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["ann", "eval", "--config", str(ROOT / "configs" / "deep10m.yaml")]) == 2
    assert "base.10M.fbin is not a file" in capsys.readouterr().err
