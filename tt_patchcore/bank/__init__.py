"""The memory bank, its whitening, and the embeddings that it is fitted to."""

from tt_patchcore.bank.memory import Bank
from tt_patchcore.bank.settings import BankSettings

__all__ = ["Bank", "BankSettings"]  # Torch exports name them here
