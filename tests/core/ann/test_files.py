import h5py
import numpy as np
import pytest

from ttpc.ann import read_vectors

rng = np.random.default_rng(0)
FLOATS = rng.normal(size=(50, 12)).astype("<f4")
IDS = rng.integers(10**9, size=(50, 12)).astype("<i4")
BYTES = rng.integers(256, size=(50, 12)).astype("u1")


def vecs(rows):
    return b"".join(np.int32(len(row)).tobytes() + row.tobytes() for row in rows)


def binary(rows, count=None):
    return np.array([count or len(rows), rows.shape[1]], "<u4").tobytes() + rows.tobytes()


@pytest.mark.parametrize(
    ("name", "content", "expected"),
    [
        ("a.fvecs", vecs(FLOATS), FLOATS),
        ("A.FVECS", vecs(FLOATS[:1]), FLOATS[:1]),
        ("a.ivecs", vecs(IDS), IDS),
        ("a.bvecs", vecs(BYTES), BYTES),
        ("base.10M.fbin", binary(FLOATS), FLOATS),
        ("a.u8bin", binary(BYTES), BYTES),
        ("a.i8bin", binary(BYTES), BYTES.view("i1")),
        ("a.ibin", binary(IDS), IDS),
        ("wide.ibin", binary(IDS.astype("<i8")), IDS.astype("<i8")),
        ("with_distances.ibin", binary(IDS) + np.abs(FLOATS).tobytes(), IDS),
        ("deep-10M", binary(IDS) + np.abs(FLOATS).tobytes(), IDS),
        ("ids.bin", binary(IDS % 1000), IDS % 1000),
        ("floats", binary(np.abs(FLOATS) / 9), np.abs(FLOATS) / 9),
        ("base_00", vecs(FLOATS), FLOATS),
        ("truth", vecs(IDS), IDS),
        ("base.1B.fbin.crop_nb_50", binary(FLOATS, 10**9), FLOATS),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
@pytest.mark.filterwarnings("error::UserWarning")
def test_raw_layouts_are_read(tmp_path, name, content, expected):
    (tmp_path / name).write_bytes(content)
    vectors = read_vectors(tmp_path / name)
    assert (vectors.shape, vectors.dtype) == (expected.shape, expected.dtype)
    for key in (slice(None), slice(7, 9), slice(45, 99), slice(9, 2), slice(None, None, -7), -1, [0, 0], (slice(5), 2)):
        np.testing.assert_array_equal(vectors[key], expected[key])


@pytest.mark.parametrize("array", [FLOATS, np.asfortranarray(FLOATS), FLOATS.astype(">f8"), BYTES])
def test_npy_is_read_in_any_order(tmp_path, array):
    np.save(tmp_path / "a.npy", array)
    np.testing.assert_array_equal(read_vectors(tmp_path / "a.npy")[3:9], array[3:9])


def test_hdf5_gives_each_dataset_and_its_metric(tmp_path):
    with h5py.File(path := tmp_path / "deep-image-96-angular.hdf5", "w") as file:
        file.update(train=FLOATS, test=FLOATS[:3], neighbors=IDS.astype(np.int64))
    assert read_vectors(path).metric == "cosine"
    np.testing.assert_array_equal(read_vectors(path)[4:8], FLOATS[4:8])
    np.testing.assert_array_equal(read_vectors(path, "neighbors"), IDS)
    with pytest.raises(ValueError, match="It has: neighbors, test, train"):
        read_vectors(path, "base")


def test_a_crop_by_head_is_read_with_a_warning(tmp_path):
    (tmp_path / "a.fbin").write_bytes(binary(FLOATS, 10**9))
    with pytest.warns(UserWarning, match="says 1000000000 rows, and the 50"):
        np.testing.assert_array_equal(read_vectors(tmp_path / "a.fbin"), FLOATS)


def test_pieces_join_in_the_middle_of_rows(tmp_path):
    stream = vecs(FLOATS)
    for number, start in enumerate(range(0, len(stream), 999)):
        (tmp_path / f"base_{number:02}").write_bytes(stream[start : start + 999])
    np.testing.assert_array_equal(read_vectors(tmp_path / "base_*")[5:45], FLOATS[5:45])
    for piece in ("base_00", "base_01"):
        with pytest.raises(ValueError, match=r"give them all .* 'base_\*'"):
            read_vectors(tmp_path / piece)
    with pytest.raises(ValueError, match="gap"):
        read_vectors([tmp_path / "base_00", tmp_path / "base_02"])


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.fvecs", b"", "empty"),
        ("a.fvecs", vecs(FLOATS)[:-3], "head -c 2548"),
        ("a.fvecs", binary(FLOATS), "not fvecs"),
        ("a.fvecs", vecs(FLOATS)[:520] + bytes(52) + vecs(FLOATS), "damaged at row 10"),
        ("a.fbin", binary(FLOATS)[:-3], "head -c 2360"),
        ("a.fbin", vecs(FLOATS), "not fbin"),
        ("a.fbin", binary(FLOATS.astype("<f8")), "not fbin"),
        ("a.u8bin", binary(FLOATS), "not u8bin"),
        ("bytes", binary(BYTES), "signed or not"),
        ("page", b"<html>Not found</html>", "no layout"),
        ("a.fvecs.gz", b"\x1f\x8b" + bytes(20), "Unpack"),
        ("a.hdf5", b"\x89HDF\r\n\x1a\n", "truncated"),
        ("a.npy", b"\x93NUMPY\x01\x00", "truncated"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_files_are_refused_by_name(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(ValueError, match=f"{name}.*{message}"):
        read_vectors(tmp_path / name)[:]


def test_pickled_arrays_are_refused(tmp_path):
    np.save(tmp_path / "a.npy", np.array([[{}]]))
    with pytest.raises(ValueError, match="Python objects"):
        read_vectors(tmp_path / "a.npy")


@pytest.mark.parametrize(
    ("name", "shape", "kind"),
    [
        ("deep/deep_10k.fvecs", (10_000, 96), "f"),
        ("formats/data_10000_20", (10_000, 20), "f"),
        ("formats/queries_1000_20", (1000, 20), "f"),
        ("formats/siftsmall_query.fvecs", (100, 128), "f"),
        ("formats/siftsmall_groundtruth.ivecs", (100, 100), "i"),
        ("formats/siftsmall_learn_256pts.fbin", (256, 128), "f"),
        ("formats/res_50_idx_uint32.bin", (100, 10), "i"),
    ],
)
def test_real_files_are_read(data, name, shape, kind):
    rows = read_vectors(data / "vectors" / name)[:]
    assert (rows.shape, rows.dtype.kind) == (shape, kind)
