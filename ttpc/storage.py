"""Files: written whole or not at all, versioned, and read without pickle."""

import errno
import os
import secrets
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

import safetensors
import safetensors.torch
from torch import Tensor

StrPath = str | os.PathLike[str]

_CURES: dict[int | None, str] = {
    **dict.fromkeys((errno.ENOSPC, errno.EDQUOT, errno.EFBIG), "Make room, or write to another disk."),
    **dict.fromkeys((errno.EACCES, errno.EPERM, errno.EROFS, errno.ENOTDIR, errno.EEXIST), "Name another place."),
}


@contextmanager
def atomic_path(path: StrPath) -> Iterator[Path]:
    """Yield a scratch path beside `path`. It replaces `path` when the block succeeds, and goes away otherwise.

    If the disk refuses, the error names `path` and the cause, whatever the writer made of it.
    """
    target = Path(path).resolve()
    if target.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give the name of the file to write.")
    scratch = target.with_name(f".{secrets.token_hex(6)}.partial{target.suffix}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        yield scratch
        with scratch.open("r+b") as file:
            os.fsync(file.fileno())
        scratch.replace(target)
    except Exception as error:
        if (cause := _refusal(error, scratch)) is None:
            raise
        named = type(cause)(f"Cannot write {path}: {cause.strerror}. {_CURES[cause.errno]}")
        named.errno = cause.errno
        raise named from error
    finally:
        with suppress(OSError):  # the folder may be what is missing
            scratch.unlink()


def _refusal(error: BaseException | None, scratch: Path) -> OSError | None:
    """The system's refusal to write `scratch`. torch hides it behind an error of its own, raised while it tidies up."""
    while error is not None:
        if isinstance(error, OSError) and error.errno in _CURES and error.strerror:
            ours = error.filename is None or Path(os.fsdecode(error.filename)) in (scratch, *scratch.parents)
            return error if ours else None
        error = error.__context__
    return None


def write_text(path: StrPath, text: str, encoding: str = "utf-8") -> None:
    with atomic_path(path) as scratch:
        scratch.write_bytes(text.encode(encoding, errors="backslashreplace"))


def write_tensors(path: StrPath, tensors: Mapping[str, Tensor], kind: str, version: int) -> None:
    """Write a safetensors file that says what it is."""
    data = safetensors.torch.save(
        {name: tensor.detach().cpu().contiguous().clone() for name, tensor in tensors.items()},
        {"format": kind, "version": str(version)},
    )
    with atomic_path(path) as scratch:
        scratch.write_bytes(data)


@contextmanager
def open_tensors(path: StrPath, kind: str, version: int) -> Iterator[safetensors.safe_open]:
    """Open a safetensors file of this `kind`, of at most this `version`."""
    if not Path(path).is_file():
        raise FileNotFoundError(f"{path} is not a file. Give the path of a saved {kind}.")
    try:
        with safetensors.safe_open(os.fspath(path), "pt") as file:
            metadata = file.metadata() or {}
            if (found := metadata.get("format")) != kind:
                raise ValueError(f"{path} is not a {kind} file: its format is {found!r}. Check the path.")
            check_version(metadata.get("version"), version, str(path))
            yield file
    except safetensors.SafetensorError as error:
        raise ValueError(
            f"{path} is truncated, damaged or not a {kind} file ({error}). Copy it again, or save it anew."
        ) from error


def check_version(found: object, supported: int, name: str) -> None:
    if not str(found).isdecimal():
        raise ValueError(f"{name} is damaged: its format version is {found!r}. Copy it again, or save it anew.")
    if int(str(found)) > supported:
        raise ValueError(
            f"{name} has format version {found}, newer than this release reads ({supported}). Upgrade tt-patchcore."
        )
