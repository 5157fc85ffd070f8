"""The server's routes, and the threads that they run on."""

import asyncio
import contextlib
import json
import mimetypes
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel
from starlette.applications import Starlette
from starlette.background import BackgroundTask
from starlette.requests import Request
from starlette.responses import FileResponse, Response
from starlette.routing import BaseRoute, Mount
from starlette.staticfiles import StaticFiles

from maviseg.app.models import Setup
from maviseg.app.requests import MOST_UPLOAD_BYTES, body_of, parsed, route
from maviseg.app.reviewing import Looking, Reviewing
from maviseg.app.service import Editing, Service
from maviseg.app.work import Saving, Work
from maviseg.io import files
from maviseg.review.export import export_folder
from maviseg.review.folder import Folder
from maviseg.review.search import Search, listed

_SWEEP_SECONDS, _IDLE_SECONDS = 60, 0.25


class Exporting(BaseModel):
    format: Literal["coco", "yolo", "cvat"]
    only_done: bool = False


class Lane(ThreadPoolExecutor):
    def __call__(self, function: Callable[..., Any], *arguments: Any) -> Awaitable[Any]:
        return asyncio.wrap_future(self.submit(function, *arguments))


class Lanes:
    """Tabs take turns in each. So no model holds up a save, and none but SAM a click."""

    def __init__(self) -> None:
        self.models, self.sam, self.sheets, self.thumbnails = Lane(1), Lane(1), Lane(1), Lane(2)


def _key(request: Request) -> str:
    return request.path_params["id"]


def _for_a_photograph(service: Service, lanes: Lanes) -> Iterator[BaseRoute]:
    async def describe(_: Request) -> Any:
        return service.describe() | {"mostBytes": MOST_UPLOAD_BYTES}

    async def classes(request: Request) -> Any:
        return [each.model_dump() for each in listed((await body_of(request)).decode())]

    async def prepare(request: Request) -> Any:
        lane = lanes.sam if service.setup.objects else lanes.models
        return await lane(service.prepare, _key(request))

    async def edit(request: Request) -> Any:
        asked = await parsed(request, Editing)
        lane = {"stroke": lanes.sheets, "click": lanes.models}.get(asked.gesture.kind, lanes.sam)
        return await lane(service.edit, asked)

    def about_work(path: str, function: Callable[..., Any], *first: str) -> BaseRoute:
        async def answer(request: Request) -> Any:
            work = await parsed(request, Work)
            return await (lanes.sheets if work.sheet else lanes.models)(function, *first, work)

        return route(path, "POST", answer)

    yield route("setup", "GET", describe)
    yield route("classes", "POST", classes)
    yield route("photographs/{id}", "GET", lambda r: lanes.sheets(service.show_photograph, _key(r)))
    yield route("photographs/{id}/prepare", "POST", prepare)
    yield route("edit", "POST", edit)
    yield about_work("mask", service.mask)
    for kind in "mask", "overlay", "cut-out":
        yield about_work(f"files/{kind}", service.file, kind)


def _for_a_tab(service: Service, lanes: Lanes) -> Iterator[BaseRoute]:
    async def take_photograph(request: Request) -> Any:
        content, name = await body_of(request, MOST_UPLOAD_BYTES), request.query_params.get("name")
        return await lanes.sheets(service.take_photograph, content, name or "the image")

    async def start(request: Request) -> Any:
        return await lanes.models(service.start, await parsed(request, Work))

    async def bank(request: Request) -> Any:
        return await lanes.models(service.file, "bank", await parsed(request, Work))

    yield route("photographs", "POST", take_photograph)
    yield route("start", "POST", start)
    yield route("files/bank", "POST", bank)


def _for_a_folder(reviewing: Reviewing, lanes: Lanes) -> Iterator[BaseRoute]:
    async def look(request: Request) -> Any:
        return await asyncio.to_thread(reviewing.look, await parsed(request, Looking))

    async def change_search(request: Request) -> Any:
        return await lanes.sheets(reviewing.change_search, await parsed(request, Search))

    async def save(request: Request) -> Any:
        return await lanes.sheets(reviewing.save, await parsed(request, Saving))

    async def start(request: Request) -> Any:
        return await lanes.models(reviewing.start, (await parsed(request, Work)).photograph)

    async def thumbnail(request: Request) -> Any:
        content = await lanes.thumbnails(reviewing.thumbnail, _key(request))
        return Response(content, media_type="image/jpeg")

    async def export(request: Request) -> Any:
        asked, folder = await parsed(request, Exporting), reviewing.folder
        with contextlib.ExitStack() as stack:
            scratch = stack.enter_context(files.partial_in(folder.masks))
            arguments = folder, asked.format, asked.only_done, scratch
            path, said = await asyncio.to_thread(export_folder, *arguments)
            headers, tidy = {"X-Maviseg-Said": json.dumps(said)}, stack.pop_all().close
        return FileResponse(path, headers=headers, background=BackgroundTask(tidy))

    yield route("folder", "POST", look)
    yield route("search", "POST", change_search)
    yield route("sheets/{id}", "GET", lambda request: lanes.sheets(reviewing.open, _key(request)))
    yield route("sheets", "POST", save)
    yield route("start", "POST", start)
    yield route("thumbnails/{id}", "GET", thumbnail)
    yield route("export", "POST", export)
    yield route("files/bank", "POST", lambda _: lanes.models(reviewing.bank))


def application(setup: Setup, folder: Folder | None = None) -> Starlette:
    service, lanes = Service(setup, folder), Lanes()
    reviewing = folder and Reviewing(service, folder, setup.search)
    mimetypes.add_type("text/javascript", ".js")  # Windows may say otherwise

    async def sweep() -> None:
        while True:
            await asyncio.sleep(_SWEEP_SECONDS)
            service.drop_idle()

    async def keep_up() -> None:
        while reviewing:
            if not await lanes.models(reviewing.step):
                await asyncio.sleep(_IDLE_SECONDS)

    @contextlib.asynccontextmanager
    async def lifespan(_: Starlette) -> AsyncIterator[None]:
        tasks = asyncio.create_task(sweep()), asyncio.create_task(keep_up())
        yield
        for task in tasks:
            task.cancel()
        for lane in vars(lanes).values():
            lane.shutdown(wait=False, cancel_futures=True)

    routes = [
        *_for_a_photograph(service, lanes),
        *(_for_a_folder(reviewing, lanes) if reviewing else _for_a_tab(service, lanes)),
        Mount("/", StaticFiles(directory=Path(__file__).with_name("page"), html=True)),
    ]
    return Starlette(routes=routes, lifespan=lifespan)
