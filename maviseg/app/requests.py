"""Reading a request within its limit, and turning a result or an error into the answer."""

import json
from collections.abc import Awaitable, Callable
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError
from starlette.requests import ClientDisconnect, Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route

from maviseg.app.cache import DroppedError
from maviseg.common.errors import EXPECTED
from maviseg.review.folder import ConflictError

Asked = TypeVar("Asked", bound=BaseModel)

MOST_UPLOAD_BYTES, _MOST_WORK_BYTES = 64 * 2**20, 16 * 2**20


class _TooLargeError(ValueError):
    pass


async def body_of(request: Request, most: int = _MOST_WORK_BYTES) -> bytes:
    """One that says it is too large isn't read at all."""
    body, too_large = bytearray(), _TooLargeError(f"it is past the limit of {most // 2**20} MiB")
    if int(request.headers.get("content-length", 0)) > most:
        raise too_large
    async for chunk in request.stream():
        body += chunk
        if len(body) > most:
            raise too_large
    return bytes(body)


async def parsed(request: Request, kind: type[Asked]) -> Asked:
    return kind.model_validate_json(await body_of(request))


def _json(content: Any, status: int = 200) -> Response:
    text = json.dumps(content, separators=(",", ":"))
    return Response(text, status, media_type=JSONResponse.media_type)


def route(path: str, method: str, answer: Callable[[Request], Awaitable[Any]]) -> Route:
    async def endpoint(request: Request) -> Response:
        try:
            content = await answer(request)
        except DroppedError as error:
            return _json({"dropped": error.args[0]}, 410)
        except ValidationError as error:
            first = error.errors()[0]
            return _json({"error": f"{'.'.join(map(str, first['loc']))}: {first['msg']}"}, 400)
        except (*EXPECTED, ClientDisconnect) as error:
            status = {ConflictError: 409, _TooLargeError: 413}.get(type(error), 400)  # type: ignore[arg-type]
            return _json({"error": str(error)}, status)
        if isinstance(content, bytes):
            return Response(content, media_type="application/octet-stream")
        return content if isinstance(content, Response) else _json(content)

    return Route(f"/api/{path}", endpoint, methods=[method])
