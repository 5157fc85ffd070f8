"""Keeping other web pages out, and the app's own page from reaching anywhere else."""

import ipaddress
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from urllib.parse import urlsplit

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import PlainTextResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

ANY = "*"
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data: blob:",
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


@dataclass(frozen=True)
class Guard:
    """Without the check on names, any site could reach this one by a name of its own."""

    app: ASGIApp
    names: Collection[str]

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
            elif scope["method"] not in ("GET", "HEAD") and "x-maviseg" not in headers:
                # A browser lets no other site add a header, unless we say that it may.
                app = PlainTextResponse("Only maviseg's own page may send this.", 403)
        await app(scope, receive, with_headers)
