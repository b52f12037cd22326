import copy
import multiprocessing
import pickle
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.core.ann.brute import assert_best
from tests.core.ann.conftest import BASE, DIM, EVERY, QUERIES
from tests.helpers import needs_linux
from ttpc.ann import TTIndex
from ttpc.ann.store import index_file, lists
from ttpc.cli import main

IDS = np.arange(len(BASE))


@given(
    st.sampled_from(["flat", "pq5"]),
    st.lists(st.tuples(st.sampled_from(["add", "add wide", "remove", "copy"]), st.integers(1, 150)), max_size=10),
)
def test_any_sequence_of_changes_agrees_with_brute_force(trained, codec, steps):
    index, whole, rows, used = trained(codec), trained(codec), {}, 0
    whole.add(BASE)
    stored, random = whole.reconstruct(IDS), np.random.default_rng(0)
    for step, count in steps:
        if step == "copy":
            index = copy.deepcopy(index)
        elif step == "remove":
            index.remove(gone := random.permutation(list(rows))[:count])
            rows = {id: row for id, row in rows.items() if id not in gone}
        else:
            new, used = IDS[used : used + count], used + count
            index.add(BASE[new], ids := new + (2**40 if step == "add wide" else 0))
            rows.update(zip(ids.tolist(), new, strict=True))
    assert len(index) == index.bucket_sizes().sum() == len(rows)
    if rows:
        left = stored[list(rows.values())]
        np.testing.assert_allclose(index.reconstruct(list(rows)), left, atol=1e-5)
        assert_best(index.search(QUERIES[:5], min(3, len(rows)), EVERY), QUERIES[:5], left, ids=rows)
    assert ((index.search(QUERIES, 1, 1)[1] >= 0) == bool(rows)).all()  # no probe is spent on an emptied bucket


@pytest.mark.parametrize("codec", ["flat", "sq8", "pq5"])
@pytest.mark.parametrize(("step", "nprobe"), [(2, EVERY), (100, 16)])
def test_only_searches_among_the_given_ids(trained, codec, step, nprobe):
    index, only = trained(codec), IDS[::step]
    index.add(BASE[:1400])
    index.add(BASE[1400:])
    index.remove([1])
    assert_best(index.search(QUERIES, 5, nprobe, only=only), QUERIES, index.reconstruct(only), ids=only)
    exact = index.search(QUERIES, 5, nprobe, only={*only}, rerank=BASE, candidates=EVERY)
    assert_best(exact, QUERIES, BASE[only], ids=only)
    assert np.isin(index.search(QUERIES, 1, 1, only=only)[1], only).all()
    assert (index.search(QUERIES, only=[])[1] == -1).all()


def test_an_unknown_id_is_refused_and_changes_nothing(filled):
    index = filled()
    index.remove(7)
    for use in (index.remove, index.reconstruct, lambda ids: index.search(QUERIES, only=ids)):
        for ids, message in [([3, 1500], "id 1500"), ([3, 7], "id 7"), ([3, -1], "from 0"), (IDS > 3, "integers")]:
            with pytest.raises(ValueError, match=message):
                use(ids)
    assert len(index) == 1499
    np.testing.assert_array_equal(index.reconstruct(3), BASE[3])
    assert index.reconstruct([]).shape == (0, DIM)


def test_ids_are_not_given_out_again_after_a_removal(filled, tmp_path):
    index = filled()
    index.remove([0, 1499])
    index.save(tmp_path / "index")
    index = TTIndex.load(tmp_path / "index")
    index.add(QUERIES[:1])
    index.add(QUERIES[1:2], [0])
    index.add(QUERIES[2:3])
    assert index.search(QUERIES[:3], 1)[1].ravel().tolist() == [1500, 0, 1501]


def test_vectors_that_share_an_id_go_together(filled):
    index = filled()
    index.add(QUERIES[:2], [5, 5])
    with pytest.raises(ValueError, match="Several vectors have the id 5"):
        index.reconstruct([4, 5])
    index.remove([5, 5])
    assert len(index) == 1499


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy, lambda index: pickle.loads(pickle.dumps(index))])
def test_a_copy_is_independent_of_the_index_and_its_file(filled, duplicate, tmp_path):
    filled("pq5", "cosine").save(path := tmp_path / "index")
    index = TTIndex.load(path)
    index.remove([1])
    expected, other = index.search(QUERIES), duplicate(index)
    index.remove(IDS[2:])
    del index
    path.write_bytes(b"")
    np.testing.assert_array_equal(other.search(QUERIES), expected)


@pytest.mark.parametrize("removed", [[], [3]])
def test_damage_in_a_large_file_is_found_by_verify_and_never_copied(filled, tmp_path, monkeypatch, capsys, removed):
    monkeypatch.setattr(index_file, "QUICK_BYTES", 0)
    filled().save(path := tmp_path / "index")
    (index := TTIndex.load(path)).remove(removed)
    assert main(["ann", "verify", str(path)]) == 0
    for place in (-200, 0):  # in the block, and in the vectors
        np.memmap(path, np.uint8)[place] ^= 1
        for use in (index.verify, lambda: index.save(tmp_path / "copy"), lambda: pickle.dumps(index)):
            with pytest.raises(ValueError, match="index is damaged"):
                use()
        assert main(["ann", "verify", str(path)]) == 2
        assert "damaged" in capsys.readouterr().err
        np.memmap(path, np.uint8)[place] ^= 1
    assert list(tmp_path.iterdir()) == [path]
    index.verify()


def test_a_damaged_pickle_is_refused(filled):
    data = pickle.dumps(filled())
    with pytest.raises(ValueError, match="pickle is truncated, damaged"):
        pickle.loads(data.replace(BASE[7].tobytes(), BASE[8].tobytes()))


@needs_linux
@pytest.mark.parametrize("count", [9, len(BASE)])
def test_a_file_that_is_copied_over_a_loaded_one_is_noticed(trained, filled, tmp_path, count):
    filled().save(path := tmp_path / "index")
    index, other = TTIndex.load(path), trained()
    other.add(BASE[:count], IDS[:count][::-1])
    other.save(tmp_path / "other")
    path.write_bytes((tmp_path / "other").read_bytes())
    uses = (index.search, QUERIES), (index.search, QUERIES[:1]), (index.reconstruct, 1), (index.remove, 1)
    for use, argument in (*uses, (index.save, tmp_path / "copy")):
        with pytest.raises(ValueError, match=r"overwritten.*rename it into place"):
            use(argument)


@needs_linux
def test_a_child_that_is_forked_amid_a_search_and_a_change_can_do_both(filled):
    index = filled()

    def child():
        index.add(QUERIES[:1])
        assert index.search(QUERIES[:1], 1)[1].item() == len(BASE)

    process = multiprocessing.get_context("fork").Process(target=child, daemon=True)
    with index._lists.gate, index._lists.gate.changing:  # as other threads would hold them, and never let go
        process.start()
    process.join(20)
    assert (process.exitcode, len(index)) == (0, len(BASE))


@pytest.fixture
def eager_switching():
    before = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    yield
    sys.setswitchinterval(before)


def test_threads_search_straight_after_load_and_add(trained, filled, tmp_path, eager_switching):
    index, expected, start = trained(), filled().search(QUERIES)[1], threading.Barrier(4)
    index.add(BASE[:1000])
    index.save(tmp_path / "index")

    def search(index):
        start.wait()
        return index.search(QUERIES)[1]

    with ThreadPoolExecutor(4) as pool:
        for _ in range(200):
            index = TTIndex.load(tmp_path / "index")
            index.add(BASE[1000:])
            assert all((ids == expected).all() for ids in pool.map(search, [index] * 4))


def test_a_search_sees_each_change_whole_or_not_at_all(trained, eager_switching):
    index, done = trained(), threading.Event()
    index.add(BASE[:100])

    def change(first):
        for _ in range(20):
            index.add(BASE[first : first + 100], IDS[first : first + 100])
            index.remove(IDS[first : first + 100])

    def search():
        seen = set()
        while not done.is_set():
            ids = index.search(QUERIES[:1], 300, EVERY)[1]
            seen.add(tuple(np.bincount(ids[ids >= 0] // 100, minlength=3)))
        return seen

    with ThreadPoolExecutor(4) as pool:
        searches = [pool.submit(search) for _ in range(2)]
        try:
            list(pool.map(change, (100, 200)))
        finally:
            done.set()
    seen = searches[0].result() | searches[1].result()
    assert seen <= {(100, second, third) for second in (0, 100) for third in (0, 100)}
    assert len(seen) > 1


@pytest.mark.parametrize("metric", ["euclidean", "inner_product"])
@pytest.mark.parametrize("stretch", [1, 9000, 10**9])
def test_a_batch_that_is_scanned_stretch_by_stretch_answers_the_same(filled, monkeypatch, metric, stretch):
    index = filled("flat", metric)
    index.add(QUERIES[:7], 2**40 + IDS[:7])
    index.remove(IDS[::3])
    settings = [{"k": 3, "nprobe": 1}, {"k": 50, "nprobe": 9}, {"k": 900, "nprobe": 40, "beam": 2}]
    expected = [index.search(QUERIES, **each) for each in settings]
    for name, value in {"_STRETCH": stretch, "_LEAST_BUCKET": 0, "_LEAST_READS": 0}.items():
        monkeypatch.setattr(lists, name, value)
    for each, (distances, ids) in zip(settings, expected, strict=True):
        found = index.search(QUERIES, **each)
        np.testing.assert_array_equal(found[0], distances)
        np.testing.assert_array_equal(np.sort(found[1]), np.sort(ids))


def test_a_batch_shared_among_threads_answers_as_single_queries_do(filled, two_threads):
    index = filled("pq5")
    singles = [index.search(query[None], 3, 4, rerank=BASE) for query in BASE[:300]]
    np.testing.assert_array_equal(index.search(BASE[:300], 3, 4, rerank=BASE), np.concatenate(singles, 1))


@pytest.mark.parametrize("metric", ["euclidean", "cosine", "inner_product"])
@pytest.mark.parametrize("codec", ["flat", "sq8", "pq2"])
def test_one_query_takes_a_short_cut_to_the_batchs_answer(filled, codec, metric):
    index = filled(codec, metric)
    index.remove(np.arange(0, len(BASE), 3))
    for k, nprobe in ((3, 2), (2000, 10**6)):
        singles = [index.search(query[None], k, nprobe) for query in QUERIES]
        for alone, together in zip(zip(*singles, strict=True), index.search(QUERIES, k, nprobe), strict=True):
            np.testing.assert_array_equal(np.concatenate(alone), together)
    with pytest.raises(ValueError, match="NaN"):
        index.search(QUERIES[:1] * np.float32("nan"))
