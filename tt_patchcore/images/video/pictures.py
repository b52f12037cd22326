"""A video's frames as the tensors that `read_image` gives for photos."""

from collections.abc import Iterator
from pathlib import Path

import av
import numpy as np
from torch import Tensor

from tt_patchcore.images.reading import UnreadableImageError, from_pixels, naming
from tt_patchcore.images.video.decoding import DamageError, sound_frames


def read_video(path: Path, bit_depth: int) -> Iterator[tuple[float, Tensor]]:
    """Each frame after its time in seconds. Damage raises, as the frames behind it could not be numbered."""
    count = 0
    with naming(path):
        try:
            for seconds, frame in sound_frames(path):
                yield seconds, _picture(frame, bit_depth)
                count += 1
        except (DamageError, av.FFmpegError) as error:
            raise UnreadableImageError(
                f"it is damaged or cut short ({getattr(error, 'strerror', error)}), so nothing from frame {count} on "
                "is inspected. Copy it again, or save what is left as a new video."
            ) from error


def _picture(frame: av.VideoFrame, bit_depth: int) -> Tensor:
    bits = frame.format.bits_per_pixel if frame.format.is_bayer else frame.format.components[0].bits
    pixels = frame.to_ndarray(format="rgb48le" if bits > 8 else "rgb24")
    if (matrix := frame.side_data.get("DISPLAYMATRIX")) is not None:  # `frame.rotation` takes a mirror for a turn
        (across, to_down), (to_across, down) = np.frombuffer(bytes(matrix), np.int32).reshape(3, 3)[:2, :2]
        if abs(to_down) > abs(across):
            pixels, across, down = pixels.swapaxes(0, 1), to_across, to_down
        pixels = pixels[:: -1 if down < 0 else 1, :: -1 if across < 0 else 1]
    return from_pixels(pixels, bit_depth if bits == 16 else 16)  # FFmpeg stretches 10 or 12 bits to 16
