"""Keeping other web pages out, and the app's own page from reaching anywhere else."""

import ipaddress
import os
import re
import secrets
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from urllib.parse import urlsplit

from starlette.datastructures import Headers, MutableHeaders, QueryParams
from starlette.responses import PlainTextResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

ANY = "*"
# The page's own files, which a browser asks for without the token.
_CODE = re.compile(r"/\w+\.(js|css)")
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'self'; img-src 'self' data: blob:; frame-ancestors 'self'"
    ),
    "Cross-Origin-Resource-Policy": "same-origin",  # or any site could show a thumbnail
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",  # of photographs, and of a page that an upgrade outdates
}


def host_name(text: str) -> str:
    """As a browser sends it, from a name, an address or a URL, with or without a port."""
    try:
        return str(ipaddress.ip_address(text))
    except ValueError:
        pass
    try:
        name = urlsplit(text if "://" in text else f"//{text}").hostname or ""
        return name.rstrip(".").encode("idna").decode()
    except ValueError:
        return ""


def names_to_answer(host: str, address: str, others: Sequence[str]) -> set[str]:
    """For a server that was told to listen on `host`, and does so on `address`."""
    if bad := [text for text in others if not host_name(text)]:
        raise ValueError(f"--allow-host must be a host's name, or *, not {bad[0]!r}")
    if not (others or ipaddress.ip_address(address).is_loopback):
        return {ANY}  # it is open to the network, under names that it cannot know
    return set(map(host_name, ["localhost", "127.0.0.1", "::1", host, address, *others])) - {""}


def token_for(address: str, proxied: bool) -> str | None:
    """None if only this machine can reach the server."""
    if ipaddress.ip_address(address).is_loopback and not proxied:
        return None
    token = os.environ.get("MAVISEG_APP_TOKEN") or secrets.token_urlsafe(24)
    if not re.fullmatch(r"[\w-]{16,}", token, re.ASCII):
        raise ValueError("MAVISEG_APP_TOKEN must be 16 or more letters, digits, - or _")
    return token


@dataclass(frozen=True)
class Guard:
    """Without the check on names, any site could reach this one by a name of its own."""

    app: ASGIApp
    names: Collection[str]
    token: str | None = None

    def _admits(self, scope: Scope) -> bool:
        """It is in each address, since a cookie would go to every other port of the host too."""
        given = QueryParams(scope["query_string"]).get("token", "").encode(errors="replace")
        free = self.token is None or _CODE.fullmatch(scope["path"])
        return bool(free or secrets.compare_digest(given, (self.token or "").encode()))

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_HEADERS)
            await send(message)

        app = self.app
        if scope["type"] == "http":
            headers = Headers(scope=scope)
            name = host_name(headers.get("host", ""))
            if not (ANY in self.names or name in self.names):
                advice = f"Start it with --allow-host {name} if that is your name for it."
                app = PlainTextResponse(f"maviseg doesn't answer to this name. {advice}", 400)
            elif not self._admits(scope):
                app = PlainTextResponse(
                    "Open the address that maviseg printed, with its token.", 401
                )
            elif scope["method"] not in ("GET", "HEAD") and "x-maviseg" not in headers:
                # A browser lets no other site add a header, unless we say that it may.
                app = PlainTextResponse("Only maviseg's own page may send this.", 403)
        await app(scope, receive, with_headers)
