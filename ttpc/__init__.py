"""Tensor-train point clouds: many points in few parameters, searched without being built."""

from ttpc import losses
from ttpc.cloud import TTCloud
from ttpc.fitting import fit

__all__ = ["TTCloud", "fit", "losses"]
