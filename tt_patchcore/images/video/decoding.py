"""A video's frames up to the first sign of damage. Left alone, FFmpeg would skip what is lost and paint over holes."""

import re
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import av

from tt_patchcore.images.reading import MAX_PIXELS, UnreadableImageError, check_pixel_count

_LOCAL = {  # no playlist, and nothing else that names other files or addresses
    "format_whitelist": "asf,avi,flv,h264,hevc,jpeg_pipe,m4v,matroska,mjpeg,mov,mpeg,mpegts,mpegvideo,ogg",
    "protocol_whitelist": "none",
}
_STRICT = {"err_detect": "crccheck+explode", "max_pixels": str(MAX_PIXELS)}
_HARMLESS = re.compile("APP fields|SEI|mmco")  # a camera's private notes, and references to what was trimmed off
_AVI_CHUNK = re.compile(rb"\d\d[a-z]{2}|ix\d\d|idx1|LIST|JUNK|RIFF|.{0,3}\Z", re.DOTALL)
_ZEROS = re.compile(rb"\0{32}[^\0\1\xff]")  # and then no start code or marker, as there is after padding
_TS_PACKETS = (188, 192, 204)  # bytes
_JPEG_BLOCK = 1024  # more bytes than a JPEG's last block takes
_UNSTATED = 1 << 30  # an AVI's count of frames, if it was written to a pipe


class DamageError(ValueError):
    """Frames are lost or corrupt."""


def count_frames(path: Path) -> int:
    """Roughly, and without decoding them."""
    with suppress(av.FFmpegError, OSError, ValueError), _open(path) as stream:
        return sum(packet.size > 0 for packet in stream.container.demux(stream))
    return 1


def sound_frames(path: Path) -> Iterator[tuple[float, av.VideoFrame]]:
    """Each frame after its time in seconds."""
    with _open(path) as stream:
        start, step = (stream.start_time or 0) * stream.time_base, 1 / (stream.guessed_rate or 25)
        is_avi, seconds = stream.container.format.name == "avi", -step
        places: deque[int] = deque()  # an AVI has no times, and those that FFmpeg makes up are out of order
        held: list[tuple[float, av.VideoFrame]] = []  # damage often shows only in the next packet
        for packet in _sound_packets(path, stream):
            if is_avi and packet.size:
                places.append(packet.dts)
            with _complaints() as log:
                frames = packet.decode()
            skips = seconds >= 0 and any("Frame num gap" in line for *_, line in log)  # a trim leaves one at the start
            if skips or any(frame.is_corrupt for frame in frames):
                raise DamageError("a frame is missing or corrupt")
            yield from held
            held = []
            for frame in frames:
                stamp = places.popleft() if places else frame.pts
                seconds = seconds + step if stamp is None else stamp * stream.time_base - start
                held.append((float(seconds), frame))
        yield from held


@contextmanager
def _open(path: Path) -> Iterator[Any]:
    """The file's video stream."""
    with path.open("rb") as file:
        try:
            with _complaints("matroska,webm"):  # opening reads ahead, and this reader tells of a loss only once
                container = av.open(file, "r", options=_STRICT, container_options=_LOCAL, metadata_errors="ignore")
        except av.FFmpegError:
            raise OSError("it is no video that can be opened, or one whose recording was not finished") from None
        with container:
            cover = av.stream.Disposition.attached_pic
            streams = [
                video for video in container.streams.video if video.codec_context and cover not in video.disposition
            ]
            if len(streams) != 1:
                raise UnreadableImageError(f"it has {len(streams)} video tracks that can be decoded. Save it with one.")
            decoder = streams[0].codec_context
            check_pixel_count(decoder.width, decoder.height)
            decoder.options, decoder.thread_count = dict(_STRICT), 1  # other threads would not report errors
            if decoder.name == "h264":  # it marks corrupt frames, and would also explode at a sound trim
                decoder.options["err_detect"] = "crccheck"
            yield streams[0]


def _sound_packets(path: Path, stream: Any) -> Iterator[Any]:
    """The last one is empty, and makes the decoder give up the frames that it holds."""
    packets, is_avi = stream.container.demux(stream), stream.container.format.name == "avi"
    count, place, step = 0, 0, 1
    while True:
        with _complaints():
            packet = next(packets)
        if not packet.size and packet.dts is None:
            break
        if packet.is_corrupt or _is_zeroed(packet) or (is_avi and not _before_a_chunk(path, packet)):
            raise DamageError("a frame is incomplete")
        if not count and not packet.is_keyframe:
            raise DamageError("its first frames refer to one that is missing")
        if is_avi:  # which counts empty places too
            place, step = packet.dts, max(1, packet.dts - place)
        count += 1
        yield packet
    if count < max(1, len(stream.index_entries)) or (is_avi and place + step < stream.frames < _UNSTATED):
        raise DamageError("it has fewer frames than it states")
    if stream.container.format.name == "mpegts" and all(path.stat().st_size % size for size in _TS_PACKETS):
        raise DamageError("its last packet is incomplete")
    yield packet


def _is_zeroed(packet: Any) -> bool:
    """Decoders take zeros for a picture. H.264 and H.265 never hold so many, and a JPEG's flat areas may."""
    codec = packet.stream.codec_context.name
    if codec not in ("h264", "hevc", "mjpeg") or not _ZEROS.search(data := bytes(packet)):
        return False
    if codec != "mjpeg":
        return True
    decoder = av.CodecContext.create("mjpeg", "r")
    decoder.options, end = dict(_STRICT), max(0, data.rfind(b"\xff\xd9") - _JPEG_BLOCK)
    with suppress(av.FFmpegError):  # if the picture is whole without its last bytes, the zeros have taken their place
        return bool(decoder.decode(av.Packet(data[:end] + b"\xff\xd9")))
    return False


def _before_a_chunk(path: Path, packet: Any) -> bool:
    """Where an AVI's next chunk is not in its place, FFmpeg searches on without a word."""
    with path.open("rb") as file:
        file.seek(packet.pos + packet.size + packet.size % 2)
        return _AVI_CHUNK.match(file.read(4)) is not None


@contextmanager
def _complaints(source: str = "") -> Iterator[list[tuple[int, str, str]]]:
    """Raises what FFmpeg, or its part of that name, only logs. The log's settings are the process's, so they return."""
    level, skips = av.logging.get_level(), av.logging.get_skip_repeated()
    av.logging.set_level(av.logging.DEBUG)
    av.logging.set_skip_repeated(False)
    try:
        with av.logging.Capture() as log:
            yield log
    finally:
        av.logging.set_level(level)
        av.logging.set_skip_repeated(skips)
    for severity, name, message in log:
        if severity <= av.logging.ERROR and source in ("", name) and not _HARMLESS.search(message):
            raise DamageError(message.strip().rstrip("."))
