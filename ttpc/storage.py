"""Files: written whole or not at all, versioned, and read without pickle."""

import os
import secrets
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import safetensors
import safetensors.torch
from torch import Tensor

StrPath = str | os.PathLike[str]


@contextmanager
def atomic_path(path: StrPath) -> Iterator[Path]:
    """Yield a scratch path beside `path`. It replaces `path` when the block succeeds, and goes away otherwise."""
    target = Path(path).resolve()
    if target.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give the name of the file to write.")
    target.parent.mkdir(parents=True, exist_ok=True)
    scratch = target.with_name(f".{secrets.token_hex(6)}.partial{target.suffix}")
    try:
        yield scratch
        with scratch.open("r+b") as file:
            os.fsync(file.fileno())
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)


def write_text(path: StrPath, text: str, encoding: str = "utf-8") -> None:
    with atomic_path(path) as scratch:
        scratch.write_bytes(text.encode(encoding, errors="backslashreplace"))


def write_tensors(path: StrPath, tensors: Mapping[str, Tensor], kind: str, version: int, **metadata: str) -> None:
    """Write a safetensors file that says what it is."""
    data = safetensors.torch.save(
        {name: tensor.detach().cpu().contiguous().clone() for name, tensor in tensors.items()},
        {"format": kind, "version": str(version), **metadata},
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
