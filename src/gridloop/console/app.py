"""The console's HTTP interface.

The page asks for the next moment when it has drawn the last. So nothing queues up for a slow or
closed browser, and reconnecting is only asking again.
"""

import asyncio
import math
import mimetypes
from pathlib import Path
from typing import Annotated, Any

import msgspec
from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Mount, Route
from starlette.staticfiles import StaticFiles
from starlette.types import ASGIApp

from gridloop.console import view
from gridloop.console.access import Access, Guard
from gridloop.console.live import LiveLoop
from gridloop.console.scene import scene
from gridloop_controller.operator.commands import Command
from gridloop_federates.loop.command_handler import MOST_BYTES
from gridloop_feeders.base.errors import RunError

_Count = Annotated[int, msgspec.Meta(ge=0, le=1 << 53)]


class _Query(msgspec.Struct):
    feeder: str = ""
    step: _Count | None = None
    start_s: float = 0.0
    end_s: float = math.inf
    bins: Annotated[int, msgspec.Meta(ge=2, le=4000)] = 800
    kind: view.Kind | None = None
    index: _Count = 0


class _Request(msgspec.Struct, forbid_unknown_fields=True):
    run: str  # the one that the operator was looking at
    command: Command
    feeder: str = ""


class Console:
    """`source` may be replaced while it serves, as when a run ends and its record takes over."""

    def __init__(self, source: view.ViewSource, access: Access) -> None:
        self.source, self._access = source, access

    def app(self) -> ASGIApp:
        mimetypes.add_type("text/javascript", ".js")  # Windows' registry may say otherwise
        routes = [
            Route("/api/now", self._now),
            Route("/api/scene", self._scene),
            Route("/api/series", self._series),
            Route("/api/command", self._command, methods=["POST"]),
            Mount("/", StaticFiles(directory=Path(__file__).with_name("static"), html=True)),
        ]
        app = Starlette(routes=routes, exception_handlers={HTTPException: _refuse})
        return Guard(app, self._access)

    async def _now(self, request: Request) -> Response:
        query, feeders = _query(request), self.source.feeders()
        heard_first = sorted(feeders, key=lambda name: feeders[name].standing().status == "waiting")
        chosen = query.feeder if query.feeder in feeders else next(iter(heard_first), None)
        tiles, frame = [], None
        for name, feeder in feeders.items():
            tile = {"name": name, "run": feeder.run, **msgspec.structs.asdict(feeder.standing())}
            if (moment := feeder.moment(query.step)) is not None:
                tile |= view.tile(*moment, feeder.layout)
                frame = view.frame(*moment, feeder.layout) if name == chosen else frame
            tiles.append(tile)
        mode = {"live": self.source.live, "operator": self._access.has_token(request.headers)}
        return _json({**mode, "feeders": tiles, "chosen": chosen, "frame": frame})

    async def _scene(self, request: Request) -> Response:
        feeder = self._feeder(_query(request).feeder)
        return _json(await asyncio.to_thread(scene, feeder.run, feeder.layout))

    async def _series(self, request: Request) -> Response:
        query = _query(request)
        feeder = self._feeder(query.feeder)
        if query.kind is None:
            trend = feeder.trend()
        elif query.index < view.count_of(feeder.layout, query.kind):
            trend = await asyncio.to_thread(feeder.history, query.kind, query.index)
        else:
            raise HTTPException(404, f"There is no such {query.kind}.")
        return _json(view.series(trend.names, trend.window(query.start_s, query.end_s, query.bins)))

    async def _command(self, request: Request) -> Response:
        body = b""
        async for chunk in request.stream():
            if len(body := body + chunk) > MOST_BYTES:
                raise HTTPException(413, "The command is too long.")
        try:
            asked = msgspec.json.decode(body, type=_Request)
        except (ValueError, RecursionError) as error:
            raise HTTPException(400, f"The command is not valid: {error}") from None
        feeder, source = self._feeder(asked.feeder), self.source
        if not isinstance(source, LiveLoop) or feeder.standing().status != "running":
            raise HTTPException(409, "No run is under way, so there is nothing to command.")
        if asked.run != feeder.run:
            raise HTTPException(409, "The command was meant for an earlier run.")
        try:
            reply = await source.order(asked.feeder, asked.run, asked.command)
        except RunError as error:
            raise HTTPException(504, str(error)) from None
        return _json(reply, 200 if reply.accepted else 422)

    def _feeder(self, name: str) -> view.FeederView:
        if (feeder := self.source.feeders().get(name)) is None:
            raise HTTPException(404, "There is no such feeder.")
        return feeder


def _query(request: Request) -> _Query:
    try:
        return msgspec.convert(dict(request.query_params), _Query, strict=False)
    except msgspec.ValidationError as error:
        raise HTTPException(400, str(error)) from None


def _json(content: Any, status: int = 200) -> Response:
    return Response(msgspec.json.encode(content), status, media_type="application/json")


async def _refuse(request: Request, error: Exception) -> Response:
    assert isinstance(error, HTTPException)
    return _json({"text": error.detail}, error.status_code)
