from fractions import Fraction
from pathlib import Path

import av
import numpy as np
import pytest
from PIL import Image

from tt_patchcore.images import reading
from tt_patchcore.images.finding import find_images
from tt_patchcore.images.reading import UnreadableImageError
from tt_patchcore.images.video.pictures import read_video

FRAMES = np.random.default_rng(0).integers(0, 256, (20, 48, 64, 3), np.uint8)
KINDS = [(suffix, "libx264", "yuv420p") for suffix in ("mp4", "mkv", "ts", "avi", "h264")]
KINDS += [("avi", "mjpeg", "yuvj420p"), ("mjpeg", "mjpeg", "yuvj420p")]


def write(suffix, codec="libx264", pixels="yuv420p", frames=FRAMES, places=range(20), sound=0, turn=None):
    options = {"movflags": "faststart"} if suffix == "mp4" else {}
    with av.open(path := Path(f"a.{suffix}"), "w", options=options) as file:
        stream = file.add_stream(codec, 10, width=64, height=48, pix_fmt=pixels)
        stream.codec_context.thread_count = 1
        if turn:
            stream.set_display_rotation(*turn)
        if sound:
            audio = file.add_stream("mp2", 32000, layout="mono")
            silence = av.AudioFrame.from_ndarray(np.zeros((1, 32000 * sound), np.int16), layout="mono")
            silence.sample_rate, silence.pts = 32000, 0
            file.mux([*audio.encode(silence), *audio.encode()])
        for place, array in zip(places, frames, strict=False):
            frame = av.VideoFrame.from_ndarray(array, "rgb24" if array.ndim == 3 else pixels)
            frame.pts, frame.time_base = place, Fraction(1, 10)
            file.mux(stream.encode(frame))
        file.mux(stream.encode())
    return path


def read(path, bit_depth=16):
    return [(seconds, image.permute(1, 2, 0).numpy()) for seconds, image in read_video(path, bit_depth)]


@pytest.mark.parametrize("damage", ["cut", "zeroed", "removed", "last lost"])
@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_damage_is_an_error_and_only_true_frames_come_before_it(kind, damage):
    whole, data = read(path := write(*kind)), path.read_bytes()
    assert len(whole) == 20
    half, size = len(data) // 2, len(data) // 8
    if damage == "last lost":
        if kind[0] in ("ts", "h264", "mjpeg"):  # these state no length
            return
        with av.open(path) as file:
            half = [packet.pos for packet in file.demux()][-2] - 8 * (kind[0] == "avi")
    rest = {"zeroed": bytes(size) + data[half + size :], "removed": data[half + size :]}.get(damage, b"")
    path.write_bytes(data[:half] + rest)
    with pytest.raises(UnreadableImageError, match=f"{path}: it is damaged"):
        for (_, image), (_, true) in zip(read_video(path, 16), whole, strict=False):
            assert np.array_equal(image.permute(1, 2, 0), true)


@pytest.mark.parametrize("suffix", ["mp4", "mkv", "ts", "avi"])
def test_a_varying_rate_and_longer_sound_are_no_damage(suffix):
    places = [0, 1, 2, 9, 10, 14, 30, 31]
    path = write(suffix, "mpeg4", places=places, sound=6)
    assert [seconds for seconds, _ in read(path)] == pytest.approx(np.array(places) / 10, abs=2e-3)


def test_frames_that_a_trim_hides_are_no_damage():
    assert len(read(write("mp4", places=range(-4, 16)))) == 16  # as `ffmpeg -ss 0.4 -c copy` leaves them


def test_a_flat_jpegs_zeros_are_no_damage():
    pixels = np.full((1024, 1024, 3), 128, np.uint8)
    pixels[-48:, -64:] = FRAMES[0]
    Image.fromarray(pixels).save("a.jpg", optimize=True)
    data = Path("a.jpg").read_bytes()
    assert bytes(999) in data
    Path("a.mjpeg").write_bytes(2 * data)
    assert len(read(Path("a.mjpeg"))) == 2


@pytest.mark.parametrize("mirror", [False, True])
@pytest.mark.parametrize("turns", range(4))
def test_frames_are_turned_as_a_player_shows_them(turns, mirror):
    [(_, image)] = read(write("mov", "png", "rgb24", FRAMES[:1], turn=(90 * turns, mirror)))
    np.testing.assert_allclose(image, np.rot90(FRAMES[0], turns)[:, :: -1 if mirror else 1] / 255, atol=1e-6)


@pytest.mark.parametrize("pixels", ["gray12le", "gray16le"])
def test_twelve_bits_stay_twelve(pixels):
    frames = np.arange(48 * 64, dtype=np.uint16).reshape(1, 48, 64)
    [(_, image)] = read(write("mkv", "ffv1", pixels, frames), bit_depth=12)
    np.testing.assert_allclose(image[..., 1], frames[0] / 4095, atol=2e-4)


def test_text_and_playlists_are_no_videos_and_the_pixel_limit_holds(monkeypatch):
    video = write("ts")
    Path("code.ts").write_text("export const answer = 42;\n")
    assert find_images(".", doubtful=True) == [video]
    Path("list.mp4").write_text("ffconcat version 1.0\nfile a.ts\n")
    for name in ("code.ts", "list.mp4"):
        with pytest.raises(UnreadableImageError, match=f"{name}: it is no video"):
            read(Path(name))
    monkeypatch.setattr(reading, "MAX_PIXELS", 99)
    with pytest.raises(UnreadableImageError, match="64 x 48 pixels"):
        read(video)
