"""Serving the page."""

import ipaddress
import os
import socket
import tempfile
from collections.abc import Callable
from pathlib import Path

import gradio as gr
import uvicorn
from fastapi import FastAPI
from starlette.middleware.trustedhost import TrustedHostMiddleware

from maviseg.app.guard import Guard
from maviseg.app.page import MOST_UPLOAD_BYTES, Page
from maviseg.app.tab import Setup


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
            Guard(app, Path(uploads)), log_level="critical", timeout_graceful_shutdown=0
        )
        announce()
        uvicorn.Server(config).run([listener])
