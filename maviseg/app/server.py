"""Serving the page, and nothing else."""

import ipaddress
import os
import socket
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import gradio as gr
import uvicorn
from fastapi import FastAPI
from starlette.datastructures import MutableHeaders
from starlette.middleware.trustedhost import TrustedHostMiddleware
from starlette.responses import PlainTextResponse

from maviseg.app.page import MOST_UPLOAD_BYTES, Page
from maviseg.app.tab import Setup

# Gradio's other routes serve files, proxy other hosts, or keep a history of runs.
_ROUTES = (
    *(
        "/assets/",
        "/static/",
        "/svelte/",
        "/theme.css",
        "/config",
        "/manifest.json",
        "/favicon.ico",
    ),
    *(f"/gradio_api/{name}" for name in ("queue/", "heartbeat/", "upload", "info", "app_id")),
)
# The browser itself then refuses any other host. Gradio's own scripts need the two "unsafe"s.
_POLICY = "default-src 'self' data: blob: 'unsafe-inline' 'unsafe-eval'"


def _only_the_page(app: Any) -> Callable[..., Any]:
    async def guarded(scope: Any, receive: Any, send: Any) -> None:
        async def with_policy(message: Any) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message)["Content-Security-Policy"] = _POLICY
            await send(message)

        known = (
            scope["type"] == "lifespan" or scope["path"] == "/" or scope["path"].startswith(_ROUTES)
        )
        await (app if known else PlainTextResponse("Not found", 404))(scope, receive, with_policy)

    return guarded


def serve(setup: Setup, listener: socket.socket, announce: Callable[[], None]) -> None:
    """Until it is interrupted. Uploads last only until they are read, in a folder of this run's."""
    address = listener.getsockname()[0]
    with tempfile.TemporaryDirectory(prefix="maviseg-") as uploads:
        os.environ["GRADIO_TEMP_DIR"] = uploads
        app = gr.mount_gradio_app(
            FastAPI(openapi_url=None),
            Page(setup).blocks,
            "",
            footer_links=[],
            max_file_size=MOST_UPLOAD_BYTES,
            css_paths=Path(__file__).with_name("page.css"),
            run_history=False,
            enable_monitoring=False,
            ssr_mode=False,
            mcp_server=False,
        )
        if ipaddress.ip_address(address).is_loopback:
            # Or a web page could reach this one through a name of its own for that address.
            names = ["localhost", f"[{address}]" if ":" in address else address]
            app.add_middleware(TrustedHostMiddleware, allowed_hosts=names)
        # An open tab's connection never ends, so it isn't waited for.
        config = uvicorn.Config(
            _only_the_page(app), log_level="critical", timeout_graceful_shutdown=0
        )
        announce()
        uvicorn.Server(config).run([listener])
