"""The routes, and serving them."""

import asyncio
import contextlib
import mimetypes
import socket
from collections.abc import AsyncIterator, Awaitable, Callable, Collection
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import uvicorn
from pydantic import ValidationError
from starlette.applications import Starlette
from starlette.requests import ClientDisconnect, Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Mount, Route
from starlette.staticfiles import StaticFiles

from maviseg.app.cache import DroppedError
from maviseg.app.guard import Guard
from maviseg.app.models import Setup
from maviseg.app.service import EXPECTED, Service
from maviseg.app.work import Work, classes_in
from maviseg.io import files

MOST_UPLOAD_BYTES, _MOST_WORK_BYTES = 64 * 2**20, 2**20
_FILES = "mask", "overlay", "cut-out", "example", "bank"
_SWEEP_SECONDS = 60


async def _body(request: Request, most: int) -> bytes:
    body = bytearray()
    async for chunk in request.stream():
        body += chunk
        if len(body) > most:
            raise ValueError(f"it is past the limit of {most // 2**20} MiB")
    return bytes(body)


def _json(content: Any, status: int = 200) -> Response:
    return Response(files.json_bytes(content), status, media_type=JSONResponse.media_type)


def _route(path: str, method: str, answer: Callable[[Request], Awaitable[Any]]) -> Route:
    async def endpoint(request: Request) -> Response:
        try:
            content = await answer(request)
        except DroppedError as error:
            return _json({"dropped": error.args[0]}, 410)
        except ValidationError as error:
            first = error.errors()[0]
            return _json({"error": f"{'.'.join(map(str, first['loc']))}: {first['msg']}"}, 400)
        except (*EXPECTED, ClientDisconnect) as error:
            return _json({"error": str(error)}, 400)
        if isinstance(content, bytes):
            return Response(content, media_type="application/octet-stream")
        return _json(content)

    return Route(f"/api/{path}", endpoint, methods=[method])


def application(setup: Setup) -> Starlette:
    service, worker = Service(setup), ThreadPoolExecutor(1)  # so tabs take turns with the model
    mimetypes.add_type("text/javascript", ".js")  # Windows may say otherwise

    def in_turn(function: Callable[..., Any], *arguments: Any) -> Awaitable[Any]:
        return asyncio.wrap_future(worker.submit(function, *arguments))

    async def work_in(request: Request) -> Work:
        return Work.model_validate_json(await _body(request, _MOST_WORK_BYTES))

    async def describe(_: Request) -> Any:
        return service.describe() | {"mostBytes": MOST_UPLOAD_BYTES}

    async def classes(request: Request) -> Any:
        text = (await _body(request, _MOST_WORK_BYTES)).decode()
        return [each.model_dump() for each in classes_in(text)]

    async def take_photograph(request: Request) -> Any:
        content, name = await _body(request, MOST_UPLOAD_BYTES), request.query_params.get("name")
        return await in_turn(service.take_photograph, content, name or "the image")

    async def take_example(request: Request) -> Any:
        return await in_turn(service.take_example, await _body(request, MOST_UPLOAD_BYTES))

    async def mask(request: Request) -> Any:
        return await in_turn(service.mask, await work_in(request))

    def file(kind: str) -> Route:
        async def make(request: Request) -> Any:
            return await in_turn(service.file, kind, await work_in(request))

        return _route(f"files/{kind}", "POST", make)

    async def sweep() -> None:
        while True:
            await asyncio.sleep(_SWEEP_SECONDS)
            await in_turn(service.drop_idle)

    @contextlib.asynccontextmanager
    async def lifespan(_: Starlette) -> AsyncIterator[None]:
        sweeping = asyncio.create_task(sweep())
        yield
        sweeping.cancel()
        worker.shutdown(wait=False, cancel_futures=True)

    routes = [
        _route("setup", "GET", describe),
        _route("classes", "POST", classes),
        _route("photographs", "POST", take_photograph),
        _route(
            "photographs/{id}",
            "GET",
            lambda r: in_turn(service.show_photograph, r.path_params["id"]),
        ),
        _route("examples", "POST", take_example),
        _route("mask", "POST", mask),
        *map(file, _FILES),
        Mount("/", StaticFiles(directory=Path(__file__).with_name("page"), html=True)),
    ]
    return Starlette(routes=routes, lifespan=lifespan)


def serve(
    setup: Setup, listener: socket.socket, names: Collection[str], announce: Callable[[], None]
) -> None:
    """Until it is interrupted. It answers only to these host names."""
    # Without this, a small answer waits 40 ms for the browser to acknowledge its headers.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    config = uvicorn.Config(Guard(application(setup), names), log_level="error")
    announce()
    uvicorn.Server(config).run([listener])
