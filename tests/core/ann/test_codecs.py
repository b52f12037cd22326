import faiss
import h5py
import numpy as np
import pytest
import torch

from tests.core.ann.brute import assert_best, unit
from tests.core.ann.conftest import BASE, DIM, EVERY, QUERIES
from tests.core.ann.test_files import binary, vecs
from ttpc.ann import TTIndex, read_vectors

CODECS, METRICS = ["flat", "sq8", "pq5"], ["euclidean", "cosine", "inner_product"]
IDS = np.arange(len(BASE))


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("codec", CODECS)
def test_a_saved_index_is_exact_for_what_it_stores_and_with_rerank_for_the_originals(filled, codec, metric, tmp_path):
    filled(codec, metric).save(tmp_path / "index")
    index, compared = TTIndex.load(tmp_path / "index"), unit(BASE) if metric == "cosine" else BASE
    stored = index.reconstruct(IDS)
    loss = np.square(stored - compared).sum() / np.square(compared - compared.mean(0)).sum()
    assert loss < {"flat": 1e-12, "sq8": 1e-4, "pq5": 1e-2}[codec]
    assert_best(index.search(QUERIES, 5, EVERY), QUERIES, stored, metric)
    assert_best(index.search(QUERIES, 5, EVERY, rerank=BASE), QUERIES, compared, metric)
    assert (index.search(QUERIES, 1, 8)[1] == index.search(QUERIES, 1, EVERY)[1]).mean() > 0.9


@pytest.mark.parametrize("shape", [(6, 16), (2, 3, 5)])
@pytest.mark.parametrize("codec", ["sq8", "pq5"])
def test_codes_give_exact_distances_among_far_apart_clusters(codec, shape):
    random = np.random.default_rng(0)
    points = (random.normal(size=(606, DIM)) + np.tile(1000 * np.eye(6, DIM), (101, 1))).astype(np.float32)
    index = TTIndex.train(points[6:], shape, 7, codec=codec, progress=False)
    index.add(points[6:])
    index.remove([0])
    stored = index.reconstruct(IDS[1:600])
    for queries in (points[:6], points[:1], points[6:9]):
        assert_best(index.search(queries, 5, EVERY), queries, stored, ids=IDS[1:600], atol=5e-3)


def test_product_codes_are_faiss_own(filled):
    index = filled("pq5")
    points = index._tree.points(index._tree.assign(BASE)[1])
    quantizer = faiss.ProductQuantizer(DIM, 5, 8)
    faiss.copy_array_to_vector(index._codec.codebook.ravel(), quantizer.centroids)
    expected = points + quantizer.decode(quantizer.compute_codes(BASE - points))
    assert (index.reconstruct(IDS) == expected).all(1).mean() > 0.995


@pytest.mark.parametrize(("codec", "nbytes"), [("flat", 4 * DIM + 4), ("sq8", DIM + 9), ("pq5", 5 + 9)])
def test_the_bytes_a_vector_takes(trained, filled, codec, nbytes, tmp_path):
    trained(codec).save(tmp_path / "empty")
    filled(codec).save(tmp_path / "full")
    assert (tmp_path / "full").stat().st_size - (tmp_path / "empty").stat().st_size == nbytes * len(BASE)


def test_building_prints_nothing(capfd, tmp_path):
    index = TTIndex.train(BASE[:300], codec="pq1", progress=False)
    index.add(BASE)
    index.save(tmp_path / "index")
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("codec", "count", "message"),
    [
        ("pq16", 1500, "dimension, 20. Use one of pq1, pq2, pq4, pq5, pq10, pq20"),
        ("pq0", 1500, "codec must be"),
        ("sq4", 1500, "codec must be"),
        (None, 1500, "codec must be"),
        ("pq4", 255, "needs 256 vectors"),
    ],
)
def test_a_codec_that_does_not_fit_is_refused(codec, count, message):
    with pytest.raises(ValueError, match=message):
        TTIndex.train(BASE[:count], codec=codec)


def test_rerank_takes_the_originals_in_any_form(filled, tmp_path):
    index = filled("pq5")
    (tmp_path / "a.fbin").write_bytes(binary(BASE))
    (tmp_path / "a.fvecs").write_bytes(vecs(BASE))
    (tmp_path / "piece_00").write_bytes(vecs(BASE)[:1001])
    (tmp_path / "piece_01").write_bytes(vecs(BASE)[1001:])
    np.save(tmp_path / "a.npy", np.asfortranarray(BASE).astype(">f8"))
    np.save(tmp_path / "longer.npy", np.vstack([QUERIES, BASE]))
    with h5py.File(tmp_path / "a.hdf5", "w") as file:
        file["train"] = BASE
    files = [tmp_path / name for name in ("a.fbin", "a.fvecs", "piece_*", "a.npy", "a.hdf5")]
    later_rows = read_vectors(tmp_path / "longer.npy").rows(len(QUERIES), 10**6)
    expected = index.search(QUERIES[:4], rerank=BASE)
    for originals in (
        *files,
        str(files[0]),
        later_rows,
        torch.tensor(BASE),
        torch.tensor(BASE).double(),
        BASE.tolist(),
    ):
        np.testing.assert_array_equal(index.search(QUERIES[:4], rerank=originals), expected)


@pytest.mark.parametrize("codec", CODECS)
def test_rerank_refuses_other_vectors(filled, codec):
    index, one_changed = filled(codec), BASE.copy()
    expected = index.search(QUERIES, rerank=BASE)
    one_changed[expected[1][7, 0], 3] += 0.01
    for originals, message in [
        (BASE[::-1], "not the indexed ones"),
        (BASE * 1.001, "not the indexed ones"),
        (one_changed, f"not the indexed ones.*row {expected[1][7, 0]}"),
        (BASE[:1000], "has 1,000 vectors, but the index has the id"),
        (BASE[:1000].astype(np.float64), "has 1,000 vectors"),
        (BASE[:, :5], "dimension 5, expected 20"),
    ]:
        with pytest.raises(ValueError, match=message):
            index.search(QUERIES, rerank=originals)
    with pytest.raises(ValueError, match="at least k=10"):
        index.search(QUERIES, rerank=BASE, candidates=9)
    np.testing.assert_array_equal(index.search(QUERIES, rerank=BASE), expected)


@pytest.mark.parametrize("count", [0, 2])
@pytest.mark.parametrize("codec", ["flat", "pq5"])
def test_missing_inner_products_are_padded_as_faiss_pads_them(trained, codec, count):
    index, flat = trained(codec, "inner_product"), faiss.IndexFlatIP(DIM)
    index.add(BASE[:count])
    flat.add(BASE[:count])
    for originals in (BASE, BASE.astype(np.float64)):
        np.testing.assert_allclose(index.search(QUERIES[:3], 4, rerank=originals), flat.search(QUERIES[:3], 4), 1e-5)
