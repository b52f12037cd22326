"""Who may ask. Either the token vouches for a caller, or their being on this machine does."""

import ipaddress
import secrets
from urllib.parse import urlsplit

from fastapi import HTTPException, Request
from fastapi.security import HTTPAuthorizationCredentials


def is_loopback(host: str | None) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host or "").is_loopback
    except ValueError:
        return False


def check_caller(request: Request, token: str | None, given: HTTPAuthorizationCredentials | None) -> None:
    """Refuse another site's page, which the operator's own browser would carry past the firewall, and a wrong token."""
    host, origin = request.headers.get("host", "").lower(), request.headers.get("origin")
    if origin is not None and origin.lower() not in (f"http://{host}", f"https://{host}"):
        raise HTTPException(403, "A page from another origin may not use this server. Call it from a program.")
    if token is not None:
        if given is None or not secrets.compare_digest(given.credentials.encode(), token.encode()):
            raise HTTPException(
                401,
                "The token is missing or wrong. Send `Authorization: Bearer TOKEN`.",
                {"WWW-Authenticate": "Bearer"},
            )
    elif not is_loopback(_name_in(host)):  # a site can point its own name at 127.0.0.1, and is then of the same origin
        raise HTTPException(403, "A server without a token answers only to localhost. Call it so, or give it a token.")


def _name_in(host: str) -> str | None:
    try:
        return urlsplit(f"//{host}").hostname
    except ValueError:
        return None
