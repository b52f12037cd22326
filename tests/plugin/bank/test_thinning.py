import torch

from tests.helpers import clustered, distances, randn
from tests.plugin.parts import datamodule, engine, images, model, raw
from tt_patchcore.bank.thinning import ThinnedStore


def test_a_full_store_keeps_early_and_late_rare_patches_and_a_share_of_all_others():
    rows, rare = clustered(40_000, 16), torch.arange(100, 40_000, 1000)
    rows[rare] += 6 * randn(len(rare), 16, seed=4)
    store = ThinnedStore(limit=4000 * 16 * 4)
    for block in rows.split(900):
        store.append(block)
    assert (len(store), store.seen, store._file.seek(0, 2)) == (4000, 40_000, store.limit)
    kept = torch.isin(rows[:, 0], store[:][:, 0])
    assert (distances(rows[rare], store[:]).amin(1) == 0).all()
    assert 0.07 < kept[5000:15_000].float().mean() < 0.13
    assert 0.07 < kept[30_000:].float().mean() < 0.13
    store.close()
    assert (len(store), store.seen) == (0, 0)


def test_a_model_with_bank_bytes_trains_from_a_thinned_store(parts):
    module = model(bank_bytes=20_000, bank_dtype="int4", solver_options={"rounds": 2})
    module.model.embedding_store.limit = 600 * 152 * 4
    engine().fit(module, datamodule=datamodule(parts))
    scores = raw(module, images(parts / "part/test")).pred_score
    assert scores[5:].min() > scores[:5].max()
    assert module.model.bank.patches_seen == 16 * 144
