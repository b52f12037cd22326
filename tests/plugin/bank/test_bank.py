import numpy as np
import pytest
import safetensors.torch
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import FIXTURES, clustered, distances, randn
from tt_patchcore.bank.memory import Bank
from tt_patchcore.bank.settings import BankSettings
from tt_patchcore.bank.whitening import full_size
from ttpc.quantize import parse_dtype, stored_bytes
from ttpc.solvers.layout import plan

QUICK = {"solver_options": {"rounds": 1}}


def test_whitening_levels_the_leading_axes_and_leaves_the_rest():
    spread = torch.cat([torch.linspace(30, 10, 8), torch.ones(56)])
    patches, bank = randn(20_000, 64) * spread, Bank()
    bank.fit(patches, BankSettings(0.01, solver_options={"rounds": 1}), seed=0)
    torch.testing.assert_close(bank.whiten(patches).std(0), torch.tensor(1.0).maximum(0.05 * spread), rtol=0.1, atol=0)
    assert 0.95 * 200 * 64 < bank.num_parameters <= 200 * 64


def test_bank_bytes_counts_every_stored_byte_and_smaller_types_buy_parameters():
    counts = []
    for dtype in ("float32", "float16", "int8", "int4"):
        bank = Bank()
        bank.fit(clustered(3000, 152), BankSettings(nbytes=100_000, dtype=dtype, solver_options={"rounds": 1}), seed=0)
        assert 95_000 < bank.nbytes == sum(tensor.nbytes for tensor in bank.state_dict().values()) <= 100_000
        counts.append(bank.num_parameters)
    assert counts[1] > 1.9 * counts[0]
    assert counts[2] > 3.7 * counts[0]
    assert counts[3] > 1.75 * counts[2]


@given(st.integers(4, 2000), st.integers(1, 10**6), st.floats(0, 4), st.sampled_from(["float32", "int8", "int4"]))
def test_no_split_exceeds_its_bytes(dim, count, growth, dtype):
    settings = BankSettings(nbytes=int((4 * dim + 16) * 10**growth), dtype=dtype)
    axes, full, size = settings.split_budget(count, dim)
    whitening = full_size(dim)[1] if full else axes * dim * settings.whitening_dtype.itemsize
    cloud = stored_bytes(plan(count=count, dim=dim, **size).core_shapes(dim), parse_dtype(dtype))
    assert 16 + whitening + cloud <= settings.nbytes


def test_the_full_whitening_evens_out_what_the_clusters_leave():
    noise = randn(20_000, 32, seed=3) * torch.logspace(0, -1, 32) @ torch.linalg.qr(randn(32, 32))[0]
    bank = Bank()
    bank.fit(40 * randn(6, 32, seed=1).repeat(4000, 1)[:20_000] + noise, BankSettings(nbytes=9000, **QUICK), seed=0)
    before, after = (torch.linalg.svdvals(rows) for rows in (noise, bank.whiten(noise)))
    assert after[3] / after[-1] < 0.75 * before[3] / before[-1]  # the rough cloud itself explains the first few
    assert bank.nbytes == sum(tensor.nbytes for tensor in bank.state_dict().values()) <= 9000


@pytest.mark.parametrize("patches", [torch.ones(500, 16), randn(1, 16), randn(3, 16).repeat(99, 1)])
def test_patches_that_hardly_vary_fit_with_every_option(patches):
    bank = Bank()
    bank.fit(patches, BankSettings(nbytes=2500, dtype="int4", position_weight=1, **QUICK), seed=0)
    rows = bank.whiten(patches)
    assert bank.cloud.nearest(rows)[0].max() <= 0.05 * rows.norm(dim=1).max()


def test_a_version_2_bank_opens_as_its_format_says():
    state, bank = safetensors.torch.load_file(FIXTURES / "bank_v2.safetensors"), Bank()
    bank.load_state_dict(state)
    diagonal, steps = state["whitening_scales"].float().numpy()
    matrix = np.zeros((6, 6), np.float32)
    matrix[np.tril_indices(6, -1)] = state["whitening_triangle"]
    patches = randn(5, 8)
    features = patches[:, :6] @ torch.tensor(matrix * steps + np.diag(diagonal))
    rows = torch.cat([features, patches[:, 6:] * state["whitening_position"]], 1)
    torch.testing.assert_close(bank.whiten(patches), rows)
    assert (bank.cloud.dtype, bank.patches_seen) == (torch.int4, 400)
    fitted = bank.whiten(clustered(400, 8))
    assert distances(fitted, bank.cloud[:]).amin(1).mean() < 0.2 * fitted.norm(dim=1).mean()
    for missing in ("whitening_position", "whitening_scales"):
        with pytest.raises(ValueError, match="incomplete"):
            bank.load_state_dict({name: tensor for name, tensor in state.items() if name != missing})
