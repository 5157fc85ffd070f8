"""Holding Gradio to what the page needs: its own routes, its own address, and uploaded files."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from starlette.datastructures import MutableHeaders
from starlette.requests import ClientDisconnect, Request
from starlette.responses import PlainTextResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

_EVENTS = "/gradio_api/queue/join"
# Gradio's other routes serve files, proxy other hosts, or keep a history of runs.
_FOLDERS = "/assets/", "/static/", "/svelte/", "/gradio_api/heartbeat/"
_ROUTES = {
    *("/", "/theme.css", "/config", "/manifest.json", "/favicon.ico", _EVENTS),
    *(f"/gradio_api/{n}" for n in ("queue/data", "upload", "upload_progress", "info", "app_id")),
}
# The browser itself then refuses any other host. Gradio's own scripts need the two "unsafe"s.
_POLICY = "default-src 'self' data: blob: 'unsafe-inline' 'unsafe-eval'"
_MOST_EVENT_BYTES = 2**20


@dataclass(frozen=True)
class Guard:
    app: ASGIApp
    uploads: Path

    def _require_uploaded(self, value: dict[str, Any]) -> None:
        """Gradio takes any object with a path for a file, and downloads it if that is a URL."""
        if "path" in value:
            path = Path(value["path"])
            if not (path.is_absolute() and self.uploads.resolve() in path.resolve().parents):
                raise ValueError("it names a file that was not uploaded")

    async def _checked_event(self, request: Request) -> Receive:
        """Reads the request, and returns what gives it to Gradio again."""
        body = b""
        async for chunk in request.stream():
            if len(body := body + chunk) > _MOST_EVENT_BYTES:
                raise ValueError("it is past the limit of 1 MiB")
        json.loads(body, object_hook=self._require_uploaded)
        unread = [{"type": "http.request", "body": body}]

        async def receive() -> Message:
            return unread.pop() if unread else await request.receive()

        return receive

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def with_policy(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message)["Content-Security-Policy"] = _POLICY
            await send(message)

        app, path = self.app, scope.get("path", "/")  # starting and stopping have no path
        if path not in _ROUTES and not path.startswith(_FOLDERS):
            app = PlainTextResponse("Not found", 404)
        elif path == _EVENTS:
            try:
                receive = await self._checked_event(Request(scope, receive))
            except (ClientDisconnect, OSError, RecursionError, TypeError, ValueError) as error:
                app = PlainTextResponse(f"The request is refused: {error}", 400)
        await app(scope, receive, with_policy)
