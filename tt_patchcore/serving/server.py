"""The process: its address, its log and its end."""

import logging
import os
import signal
import socket
import sys

import uvicorn
from fastapi import FastAPI

from tt_patchcore.serving.connections import TimedProtocol
from tt_patchcore.serving.guard import is_loopback

_TOKEN, _TOKEN_LENGTH = "TT_PATCHCORE_TOKEN", 16
_IDLE_SECONDS = 300  # a line's client keeps its connection between parts, and may not expect it to be closed


def read_token(host: str) -> str | None:
    """From the environment, since any user can read a command line."""
    cure = f'Set {_TOKEN} to what `python -c "import secrets; print(secrets.token_urlsafe())"` prints.'
    if (token := os.environ.get(_TOKEN)) is None:
        if not is_loopback(host):
            raise ValueError(f"Other machines may reach {host!r}, so it needs a token. {cure}")
    elif len(token) < _TOKEN_LENGTH or not all("!" <= letter <= "~" for letter in token):
        raise ValueError(f"The token must be at least {_TOKEN_LENGTH} ASCII characters, with no spaces. {cure}")
    return token


def bind(host: str, port: int) -> socket.socket:
    """Take the address before the models load, so that a mistake shows at once. Callers are refused until `run`."""
    listener = socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET, proto=socket.IPPROTO_TCP)
    try:  # asyncio turns Nagle's delay of 40 ms off only for a socket that names its protocol
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, os.name == "posix")
        listener.bind((host, port))
    except (OSError, OverflowError) as error:
        listener.close()
        raise OSError(f"Cannot listen on {host}, port {port}: {error}. Give another --host or --port.") from error
    return listener


def start_log() -> None:
    log, handler = logging.getLogger(__package__), logging.StreamHandler()
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
    log.handlers, log.propagate = [handler], False
    log.setLevel(logging.INFO)


def run(app: FastAPI, listener: socket.socket) -> None:
    """Until SIGTERM or Ctrl+C. uvicorn answers what it has accepted, and then raises the signal again."""
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    listener.listen()
    host, port = listener.getsockname()[:2]
    print(f"Serving on http://{f'[{host}]' if ':' in host else host}:{port}/", flush=True)
    uvicorn.Server(configured(app)).run([listener])


def configured(app: FastAPI) -> uvicorn.Config:
    return uvicorn.Config(app, http=TimedProtocol, log_level="warning", ws="none", timeout_keep_alive=_IDLE_SECONDS)
