"""Tensor-train point clouds: many points in few parameters, searched without being built."""

from typing import TYPE_CHECKING

from ttpc.support.lazy import lazy_names

__all__ = ["TTCloud", "fit", "losses"]

if TYPE_CHECKING:
    from ttpc import losses
    from ttpc.cloud import TTCloud
    from ttpc.fitting import fit
else:
    __getattr__, __dir__ = lazy_names(__name__, {"TTCloud": "cloud", "fit": "fitting"})
