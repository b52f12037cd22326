import ctypes
import tracemalloc
from pathlib import Path

import faiss
import numpy as np
import pytest
import torch

from tests.helpers import FIXTURES, clustered, dense, distances, needs_linux, randn, random_cloud, torchrun
from ttpc import TTCloud
from ttpc.ann import TTIndex, read_vectors
from ttpc.ann.store import merging, segment
from ttpc.cli import main

BASE, QUERIES = clustered(3000, 12).numpy(), clustered(60, 12, seed=5).numpy()
EVERY = 10**6


@pytest.fixture(scope="module")
def cloud():
    return TTIndex.train(BASE, (6, 4, 8), 4, progress=False).cloud


@pytest.fixture
def index(cloud):
    index = TTIndex(cloud)
    index.add(BASE)
    return index


def assert_flat(index, base=BASE, ids=None):
    flat = faiss.IndexFlatL2(base.shape[1])
    flat.add(base)
    squares, rows = flat.search(QUERIES, 5)
    found, found_ids = index.search(QUERIES, 5, EVERY)
    np.testing.assert_allclose(found**2, squares, atol=1e-3)
    assert (found_ids == (rows if ids is None else ids[rows])).mean() > 0.99


def test_probing_every_bucket_is_exact(index):
    assert_flat(index)
    assert index.bucket_sizes().sum() == len(index) == 3000


def test_a_few_buckets_find_most_neighbours(index):
    nearest = distances(QUERIES, BASE).argmin(1).numpy()
    few, more = ((index.search(torch.from_numpy(QUERIES), 1, nprobe)[1][:, 0] == nearest).mean() for nprobe in (1, 8))
    assert 0.5 < few < more
    assert more > 0.95
    np.testing.assert_array_equal(index.search(BASE, 1, 1)[1][:, 0], np.arange(3000))


@pytest.mark.parametrize("count", [1, 5, 3000])
def test_shape_and_rank_are_picked_for_any_size(count):
    index = TTIndex.train(BASE[:count], progress=False)
    index.add(BASE[:count])
    assert count / 32 <= len(index.cloud) <= max(1, count / 8)
    assert index.search(BASE[:1], 1)[1].item() == 0


def test_vectors_that_no_flat_explains_get_more_flats_and_a_wider_beam_that_is_saved(tmp_path):
    flat, round_ = clustered(8192, 64).numpy(), randn(8192, 64).numpy()
    narrow, wide = (TTIndex.train(vectors, progress=False) for vectors in (flat, round_))
    assert (narrow.cloud.shape, wide.cloud.shape) == ((32, 16), (64, 8))
    narrow.add(flat)
    wide.add(round_)
    wide.save(tmp_path / "index")
    beams = [index._lists.view(None)[0].beam_for(32) for index in (narrow, wide, TTIndex.load(tmp_path / "index"))]
    assert beams[0] < beams[1] == beams[2]
    found, best = (wide.search(round_[:99], 5, 32, beam=beam)[1] for beam in (None, 64))
    assert (found[..., None] == best[:, None]).any(2).mean() > 0.9


@pytest.mark.parametrize("options", [{}, {"codec": "sq8"}, {"codec": "pq3"}, {"solver": "als", "rounds": 1}])
def test_torchs_default_dtype_changes_nothing(options):
    def answers():
        index = TTIndex.train(BASE, progress=False, **options)
        index.add(BASE)
        return index.search(QUERIES, 3, 4), index.cloud.astype("int4").nearest(QUERIES)

    expected = answers()
    torch.set_default_dtype(torch.float64)
    try:
        torch.testing.assert_close(answers(), expected)
    finally:
        torch.set_default_dtype(torch.float32)


@needs_linux
def test_a_locked_memory_map_is_read(cloud, tmp_path):
    np.save(tmp_path / "base.npy", BASE[:500])
    rows, index = np.load(tmp_path / "base.npy", mmap_mode="r"), TTIndex(cloud)
    assert ctypes.CDLL(None).mlock(ctypes.c_void_p(rows.ctypes.data), ctypes.c_size_t(rows.nbytes)) == 0
    index.add(rows)
    assert_flat(index, BASE[:500])


def test_cosine_ignores_length():
    index = TTIndex.train(BASE, (4, 8), 3, metric="cosine", progress=False)
    index.add(BASE * np.linspace(0.1, 9, 3000)[:, None])
    expected = (1 - torch.cosine_similarity(torch.tensor(QUERIES)[:, None], torch.tensor(BASE), dim=2)).sort().values
    np.testing.assert_allclose(index.search(7 * QUERIES, 3, EVERY)[0], expected[:, :3], atol=1e-6)
    with pytest.raises(ValueError, match=r"Row 0 .* is zero"):
        index.add(np.zeros((1, 12)))


def test_the_papers_two_stages_train():
    index = TTIndex.train(
        BASE, (6, 4, 8), 4, solver="paper", steps=20, learning_rate=3, als={"rounds": 2}, progress=False
    )
    index.add(BASE)
    assert (index.search(QUERIES, 1, 16)[1][:, 0] == distances(QUERIES, BASE).argmin(1).numpy()).mean() > 0.9


@pytest.mark.parametrize("count", [0, 2])
def test_too_few_candidates_are_padded_as_faiss_pads_them(cloud, count, tmp_path):
    index, flat = TTIndex(cloud), faiss.IndexFlatL2(12)
    index.add(BASE[:count])
    flat.add(BASE[:count])
    index.save(tmp_path / "index")
    (found, ids), (squares, rows) = TTIndex.load(tmp_path / "index").search(QUERIES[:3], 4), flat.search(QUERIES[:3], 4)
    np.testing.assert_array_equal(ids, rows)
    np.testing.assert_array_equal(found[:, count:], squares[:, count:])


def test_a_refused_addition_changes_nothing(index):
    late_nan = np.tile(BASE, (120, 1))  # past the first block
    late_nan[-1, 0] = np.nan
    for vectors, ids, message in [
        (late_nan, None, "NaN.*row 359999"),
        (BASE[:, :5], None, "dimension 5, expected 12"),
        (BASE[:2], [1], "2 integers"),
        (BASE[:2], [0.5, 1], "2 integers"),
        (BASE[:2], [-1, 1], "from 0"),
    ]:
        with pytest.raises(ValueError, match=message):
            index.add(vectors, ids, progress=False)
    assert len(index) == 3000
    assert_flat(index)


def test_lists_past_the_memory_limit_move_to_disk_and_leave_no_file(cloud, tmp_path, monkeypatch):
    monkeypatch.setattr(merging, "MEMORY_LIMIT", 40_000)
    monkeypatch.setattr(segment, "_MERGED_BYTES", 9_000)
    index, ids = TTIndex(cloud), 2**40 + 3 * np.arange(3000)
    for part in np.split(np.arange(3000), [1000, 1400, 1900, 2900]):
        index.add(BASE[part], ids[part], spill_dir=tmp_path)
    assert sum(each.mapped for each in index._lists.segments) >= 2
    assert not list(tmp_path.iterdir())
    assert_flat(index, ids=ids)
    index.save(tmp_path / "index")
    assert_flat(TTIndex.load(tmp_path / "index"), ids=ids)


@needs_linux
def test_a_loaded_index_is_mapped_and_can_grow_over_its_own_file(cloud, tmp_path):
    index, path = TTIndex(cloud), tmp_path / "индекс"
    index.add(BASE[:2000])
    index.save(path)
    loaded = TTIndex.load(path)
    assert str(path) in Path("/proc/self/maps").read_text()
    loaded.add(BASE[2000:])
    assert len(TTIndex.load(path)) == 2000
    loaded.save(path)
    assert_flat(loaded)
    assert_flat(TTIndex.load(path))


def test_a_version_1_file_opens():
    index = TTIndex.load(FIXTURES / "index_v1.ttindex")  # holds (i, i^2) under the id 100 + i
    found, ids = index.search([[3, 9.5]], 2, EVERY)
    assert (ids.tolist(), found[0, 0], len(index)) == ([[103, 102]], 0.5, 8)


def test_a_version_2_file_opens():
    index = TTIndex.load(FIXTURES / "index_v2.ttindex")  # sq8 of (i, i^2 / 256) under the id i, for i < 256 but 4
    found, ids = index.search([[4.2, 0]], 2, EVERY, rerank=[[i, i * i / 256] for i in range(256)])
    assert (ids.tolist(), index.codec, len(index)) == ([[5, 3]], "sq8", 255)
    assert found[0, 0] == pytest.approx(np.hypot(0.8, 25 / 256))
    index.add([[4, 0]])
    assert index.search([[4, 0]], 1)[1].item() == 256


def test_a_version_3_file_opens():
    index = TTIndex.load(FIXTURES / "index_v3.ttindex")  # holds (i, i^2) under the id i, for i < 8
    index.verify()
    assert index.search([[3, 9.5]], 2, EVERY)[1].tolist() == [[3, 2]]


def test_a_version_1_file_can_be_changed_and_saved(tmp_path):
    index = TTIndex.load(FIXTURES / "index_v1.ttindex")
    with pytest.raises(ValueError, match="without a checksum"):
        index.verify()
    index.remove([103])
    index.add([[0.5, 0.25]], [7])
    index.save(tmp_path / "index")
    np.testing.assert_array_equal(TTIndex.load(tmp_path / "index").reconstruct([107, 7]), [[7, 49], [0.5, 0.25]])


def test_bad_files_are_refused_by_name(index, tmp_path):
    index.save(path := tmp_path / "bad")
    whole = path.read_bytes()
    for content, message in [
        (whole[:-1], "truncated"),
        (whole[9:], "truncated"),
        (b"", "truncated"),
        (whole[:-99] + b"\xff\xfe" + whole[-97:], "damaged"),
        (whole[:-12] + b"\x04" + whole[-11:], "Upgrade"),
        (whole[:-12] + b"\x02" + whole[-11:], "damaged"),
        (whole[:-32] + b"cosine\0\0\0" + whole[-23:], "damaged"),
        (whole[:5000] + bytes(9) + whole[5009:], "damaged"),
    ]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=f"bad.*{message}"):
            TTIndex.load(path)


def test_too_many_buckets_are_refused_at_once():
    with pytest.raises(ValueError, match="past the limit"):
        TTIndex.train(BASE, (1024, 1024, 1024), 4)


def test_a_file_that_is_replaced_while_it_loads_is_not_mixed_in(index, cloud, tmp_path, monkeypatch):
    index.save(path := tmp_path / "index")
    rebuilt, build_cloud = TTIndex(cloud), TTCloud.from_state_dict
    rebuilt.add(BASE, np.arange(3000)[::-1])

    def rebuild_meanwhile(state):
        rebuilt.save(path)
        return build_cloud(state)

    monkeypatch.setattr(TTCloud, "from_state_dict", rebuild_meanwhile)
    assert_flat(TTIndex.load(path))


def test_adding_one_vector_and_the_next_query_touch_nothing_as_long_as_the_buckets():
    index = TTIndex(random_cloud(12, (1024, 1024), 2))
    index.add(BASE)
    tracemalloc.start()
    index.add(QUERIES[:1])
    found = index.search(QUERIES[:1], 1, 1)[1]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found.item() == 3000
    assert peak < len(index.cloud) / 2


def test_many_small_additions_leave_few_segments(cloud):
    index = TTIndex(cloud)
    for part in np.split(BASE, 300):
        index.add(part)
        assert len(index._lists.segments) <= 4
    assert_flat(index)


def test_vectors_that_cannot_be_compared_are_refused(index):
    for value, message in [(np.nan, "NaN.*row 1"), (1e30, "Row 1 .* Rescale"), (1e300, "In float32.*row 1")]:
        bad = np.array([np.ones(12), np.full(12, value)])
        for use in (index.add, index.search):
            with pytest.raises(ValueError, match=message):
                use(bad)
    assert index.search(QUERIES[:0], 3)[1].shape == (0, 3)


@pytest.mark.parametrize("points", [np.ones((400, 5)), BASE[:, :1], BASE * 1e-6, BASE.astype(np.float64) + 1e4])
def test_buckets_are_fitted_to_awkward_data(points):
    index = TTIndex.train(points, progress=False)
    index.add(points)
    assert not index.search(points, 1, 4)[0].any()


def test_the_indexs_own_solver_repeats_and_fits_as_closely_as_the_general_one():
    own, again, general = (
        TTIndex.train(BASE, (6, 32), 4, solver=name, progress=False).cloud for name in ("auto", "auto", "als")
    )
    assert all(map(torch.equal, own.cores, again.cores))
    own, general = (distances(BASE, dense(cloud.cores)).amin(1).square().mean() for cloud in (own, general))
    assert own < 1.1 * general


def test_neighbouring_buckets_lie_side_by_side():
    points = dense(TTIndex.train(BASE, (6, 64), 4, progress=False).cloud.cores).view(6, 64, 12)
    next_door = (points[:, 1:] - points[:, :-1]).norm(dim=2).mean()
    assert next_door < 0.6 * torch.cdist(points, points).mean()


@needs_linux
@pytest.mark.parametrize("codec", ["flat", "sq8", "pq2"])
def test_two_processes_build_the_index_that_one_does(tmp_path, codec):
    np.save(base := tmp_path / "base.npy", BASE[:999])
    np.save(queries := tmp_path / "queries.npy", QUERIES)
    path, output = tmp_path / "index", tmp_path / "out.npz"
    torchrun("-m", "ttpc", "ann", "build", base, path, "--shape", 6, 16, "--rank", 4, "--codec", codec)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["base.npy", "index", "queries.npy"]
    merged, alone = TTIndex.load(path), TTIndex.load(path)
    alone.remove(np.arange(999))
    alone.add(read_vectors(base), np.arange(999))
    assert merged.codec == codec
    np.testing.assert_array_equal(merged.bucket_sizes(), alone.bucket_sizes())
    np.testing.assert_array_equal(merged.reconstruct(np.arange(999)), alone.reconstruct(np.arange(999)))
    words = ["ann", "search", path, queries, "--output", output, "--nprobe", 3, "--rerank", base]
    assert main([*map(str, words)]) == 0
    np.testing.assert_array_equal(np.load(output)["ids"], alone.search(QUERIES, 10, 3, rerank=BASE)[1])
