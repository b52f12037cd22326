"""An image that is too large for a backbone, in overlapping tiles whose patches join into one grid.

Each patch comes from the tile in which it lies farthest from an edge, so all that follows sees one large image.
"""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from torch import Tensor

_OVERLAP = 4  # units: a patch is at least two from its tile's edge, unless that is the image's


class Tiling(NamedTuple):
    """All in units: squares of `unit` pixels, which hold a whole number of patches."""

    unit: int
    most: int  # that the backbone takes at once

    def rounded(self, size: Sequence[int]) -> list[int]:
        """An image that needs tiles has whole units."""
        units = [max(1, round(side / self.unit)) for side in size]
        return list(size) if math.prod(units) <= self.most else [side * self.unit for side in units]

    def embed(self, embed: Callable[[Tensor], Tensor], images: Tensor, inside: np.ndarray | None) -> Tensor:
        """`embed` for `images` of a `rounded` size. Tiles that have nothing `inside` the roi give zeros for nothing."""
        height, width = (round(int(side) / self.unit) for side in images.shape[-2:])
        if height * width <= self.most:
            return embed(images)
        across = _cuts(min(height, width), math.isqrt(self.most))
        along = _cuts(max(height, width), self.most // len(across[0][0]))
        rows, columns = (across, along) if height <= width else (along, across)
        joined = None
        for seen_rows, own_rows in rows:
            for seen_columns, own_columns in columns:
                if inside is not None and not inside[_times(own_rows, self.unit), _times(own_columns, self.unit)].any():
                    continue
                tile = embed(images[..., _times(seen_rows, self.unit), _times(seen_columns, self.unit)])
                each = tile.shape[-1] // len(seen_columns)
                if joined is None:
                    joined = tile.new_zeros(tile.shape[0], height * each, width * each, tile.shape[1])
                own = tile[..., _times(own_rows, each, seen_rows.start), _times(own_columns, each, seen_columns.start)]
                joined[:, _times(own_rows, each), _times(own_columns, each)] = own.permute(0, 2, 3, 1)
        assert joined is not None  # no roi is empty
        return joined.permute(0, 3, 1, 2)


def _cuts(length: int, longest: int) -> list[tuple[range, range]]:
    """For each of the fewest equal tiles along one side: what it sees, and what it gives."""
    count = max(1, math.ceil((length - _OVERLAP) / (longest - _OVERLAP)))
    size = math.ceil((length + (count - 1) * _OVERLAP) / count)
    starts = [number * (length - size) // max(1, count - 1) for number in range(count)]
    borders = [0, *((before + size + start) // 2 for before, start in pairwise(starts)), length]
    return [(range(start, start + size), range(*borders[number : number + 2])) for number, start in enumerate(starts)]


def _times(units: range, factor: int, origin: int = 0) -> slice:
    return slice((units.start - origin) * factor, (units.stop - origin) * factor)
