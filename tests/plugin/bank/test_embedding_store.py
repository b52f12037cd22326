import errno
from pathlib import Path

import pytest
import torch

from tests.helpers import needs_linux, randn
from tt_patchcore.bank import embedding_store
from tt_patchcore.bank.embedding_store import EmbeddingStore

FULL = Path("/dev/full")


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_the_store_gives_back_its_rows_and_leaves_no_file(tmp_path, monkeypatch, dtype):
    monkeypatch.setattr(embedding_store, "_IN_MEMORY", 1000)
    store, rows = EmbeddingStore(tmp_path / "spill"), randn(300, 7).to(dtype)
    for block in rows.split(70):
        store.append(block)
        assert torch.equal(store[3:9], rows[3:9])
    assert torch.equal(store[65:999], rows[65:])
    assert not list((tmp_path / "spill").iterdir())


@needs_linux
def test_a_full_disk_names_the_cure(tmp_path, monkeypatch):
    monkeypatch.setattr(embedding_store.tempfile, "SpooledTemporaryFile", lambda *_, **__: FULL.open("r+b"))
    with pytest.raises(OSError, match=r"No space left.*spill_dir") as caught:
        EmbeddingStore(tmp_path).append(randn(5, 7))
    assert caught.value.errno == errno.ENOSPC
