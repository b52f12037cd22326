import torch

from tests.helpers import clustered, randn
from tt_patchcore.bank.memory import Bank, BankSettings


def test_whitening_levels_the_leading_axes_and_leaves_the_rest():
    spread = torch.cat([torch.linspace(30, 10, 8), torch.ones(56)])
    patches, bank = randn(20_000, 64) * spread, Bank()
    bank.fit(patches, BankSettings(0.01, solver_options={"rounds": 1}), seed=0)
    torch.testing.assert_close(bank.whiten(patches).std(0), torch.tensor(1.0).maximum(0.05 * spread), rtol=0.1, atol=0)
    assert 0.95 * 200 * 64 < bank.num_parameters <= 200 * 64


def test_bank_bytes_counts_every_stored_byte_and_smaller_types_buy_parameters():
    counts = []
    for dtype in ("float32", "float16", "int8"):
        bank = Bank()
        bank.fit(clustered(3000, 152), BankSettings(nbytes=100_000, dtype=dtype, solver_options={"rounds": 1}), seed=0)
        assert 95_000 < bank.nbytes == sum(tensor.nbytes for tensor in bank.state_dict().values()) <= 100_000
        counts.append(bank.num_parameters)
    assert counts[1] > 1.9 * counts[0]
    assert counts[2] > 3.7 * counts[0]
