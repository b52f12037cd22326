"""How a vector is stored: whole, or as the code that one of faiss's quantisers gives its residual from its bucket.

A code is followed by a float32, the part of the vector's score that no query changes; see `kernels/scan.py`.
"""

import re
from typing import Any

import numpy as np
import torch

from ttpc.ann.extra import require
from ttpc.ann.tree import Tree
from ttpc.kernels.scan import CENTROIDS, FLAT, PRODUCT, SCALAR
from ttpc.kernels.simd import panels
from ttpc.support.lazy import Once

SAMPLE = 256 * CENTROIDS  # residuals to train on: as many as faiss would keep
_STEPS = 255  # of faiss's 8-bit grid, each of whose values stands for the middle of its step


def check_codec(name: Any, dim: int, count: int) -> None:
    """Refuse a codec that cannot be trained on `count` vectors of `dim` numbers."""
    if not isinstance(name, str) or not re.fullmatch(r"flat|sq8|pq[1-9][0-9]*", name):
        raise ValueError(f"codec must be 'flat', 'sq8', or 'pq' and the bytes of a code, as in 'pq16'; got {name!r}.")
    if name.startswith("pq") and dim % int(name[2:]):
        fitting = ", ".join(f"pq{parts}" for parts in range(1, dim + 1) if dim % parts == 0)
        raise ValueError(f"codec={name!r} does not divide the vectors' dimension, {dim}. Use one of {fitting}.")
    if name != "flat":
        require("faiss")
        if count < CENTROIDS:
            raise ValueError(f"codec={name!r} needs {CENTROIDS} vectors to train on, got {count}. Use more, or 'flat'.")


class Codec:
    """The codebook's shape tells the kind: empty; [2, dim], the grid's start and span; or [parts, 256, dim / parts]."""

    def __init__(self, dim: int, codebook: np.ndarray | None = None) -> None:
        self.dim, self.codebook = dim, np.zeros(0, np.float32) if codebook is None else codebook
        parts = len(self.codebook)
        if not parts:
            self.name, self.kind, self.code_bytes, self.table = "flat", FLAT, 4 * dim, self.codebook
        elif self.codebook.shape == (2, dim):
            step = self.codebook[1] / _STEPS
            self.name, self.kind, self.code_bytes = "sq8", SCALAR, dim + 4
            self.table = -2 * np.concatenate([self.codebook[0] + step / 2, step])
        elif self.codebook.shape == (parts, CENTROIDS, dim / parts):
            self.name, self.kind, self.code_bytes = f"pq{parts}", PRODUCT, parts + 4
            self.table = panels(-2 * self.codebook.swapaxes(1, 2)).ravel()
        else:
            raise ValueError(f"A codebook of shape {self.codebook.shape} is of no codec for dimension {dim}.")
        self.check_bytes = int(self.kind != FLAT)

    @classmethod
    def train(cls, name: str, residuals: np.ndarray, seed: int) -> "Codec":
        faiss, dim = require("faiss"), residuals.shape[1]
        if name == "sq8":
            quantizer = faiss.ScalarQuantizer(dim, faiss.ScalarQuantizer.QT_8bit)
            quantizer.train(residuals)
            return cls(dim, faiss.vector_to_array(quantizer.trained).reshape(2, dim))
        quantizer = faiss.ProductQuantizer(dim, parts := int(name[2:]), 8)
        quantizer.cp.seed = seed % (1 << 31)
        quantizer.cp.min_points_per_centroid = 1  # or it prints a warning for each part
        quantizer.train(residuals)
        return cls(dim, faiss.vector_to_array(quantizer.centroids).reshape(parts, CENTROIDS, -1))

    @Once
    def _quantizer(self) -> Any:
        faiss = require("faiss")
        if self.kind == SCALAR:
            quantizer = faiss.ScalarQuantizer(self.dim, faiss.ScalarQuantizer.QT_8bit)
            faiss.copy_array_to_vector(self.codebook.ravel(), quantizer.trained)
        else:
            quantizer = faiss.ProductQuantizer(self.dim, len(self.codebook), 8)
            faiss.copy_array_to_vector(self.codebook.ravel(), quantizer.centroids)
        return quantizer

    @Once
    def _parts(self) -> list[Tree]:
        return [Tree([torch.from_numpy(centroids).T[..., None]]) for centroids in self.codebook]

    def _nearest_centroids(self, residuals: np.ndarray) -> np.ndarray:
        """The product quantiser's own codes, which it takes several times as long to find when parts are short."""
        parts = zip(self._parts, np.hsplit(residuals, len(self._parts)), strict=True)
        return np.stack([tree.assign(np.ascontiguousarray(part))[1].astype(np.uint8) for tree, part in parts], 1)

    def encode(self, residuals: np.ndarray, points: np.ndarray | None) -> np.ndarray:
        """[n, code_bytes]. `points` are the buckets', less the cloud's centre; inner products need none."""
        codes = self._quantizer.compute_codes(residuals) if self.kind == SCALAR else self._nearest_centroids(residuals)
        terms = np.zeros(len(codes), "<f4")
        if points is not None:
            kept = self._quantizer.decode(codes)
            terms[:] = np.einsum("nd,nd->n", kept, 2 * points + kept)
        return np.hstack([codes, terms.view(np.uint8).reshape(-1, 4)])

    def decode(self, codes: np.ndarray) -> np.ndarray:
        """[n, dim]: the residuals."""
        return self._quantizer.decode(np.ascontiguousarray(codes[:, :-4]))
