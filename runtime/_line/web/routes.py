"""What the station serves. docs/station.md lists the routes."""

import asyncio
import json
import re
from collections.abc import AsyncIterator
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import parse_qs

from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, Request
from starlette.responses import FileResponse, JSONResponse, RedirectResponse, Response, StreamingResponse
from starlette.routing import Mount, Route
from starlette.staticfiles import StaticFiles

from normocc.runtime._archive.row_files import as_unicode
from normocc.runtime._line.encoding import heat_jpeg
from normocc.runtime._line.outputs.metrics import Metrics
from normocc.runtime._line.outputs.table import as_csv
from normocc.runtime._line.parts import Part
from normocc.runtime._line.scoring import NeedsConfirmationError
from normocc.runtime._line.station import Station
from normocc.runtime._line.store.pictures import MARKS
from normocc.runtime._line.store.record import RecordError
from normocc.runtime._line.web.guard import COOKIE, fits
from normocc.runtime.errors import NormoccError
from normocc.runtime.model_file import ModelFile

_STATIC = Path(__file__).with_name("static")
_MOST_BYTES = 4096
_MOST_MODEL_BYTES = 512 << 20
_MOST_ROWS = 100_000
_MOST_ID = 2**63 - 1
_UPLOAD_SILENCE = 30
"""Seconds without a byte after which a request is given up."""
_LIVE_SIDE = 800


def _number(text: Any, name: str, most: int) -> int:
    if not re.fullmatch(r"[0-9]{1,19}", str(text)) or not 1 <= int(text) <= most:
        raise HTTPException(400, f"{name} must be a whole number from 1 to {most}.")
    return int(text)


def _asked(request: Request, name: str, most: int) -> int | None:
    return _number(request.query_params[name], name, most) if name in request.query_params else None


async def _chunks(request: Request, most: int) -> AsyncIterator[bytes]:
    """The body. A length may be absent or false, so the bytes are counted too."""
    too_large, size = HTTPException(413, f"The request is past the limit of {most:,} bytes."), 0
    if int(request.headers.get("content-length", 0)) > most:
        raise too_large
    stream = request.stream()
    while chunk := await asyncio.wait_for(anext(stream, b""), _UPLOAD_SILENCE):
        if (size := size + len(chunk)) > most:
            raise too_large
        yield chunk


async def _body(request: Request, most: int = _MOST_BYTES) -> bytes:
    return b"".join([chunk async for chunk in _chunks(request, most)])


async def _field(request: Request, name: str) -> Any:
    try:
        return json.loads(await _body(request))[name]
    except (KeyError, RecursionError, TypeError, ValueError):
        raise HTTPException(400, f'Send JSON with the field "{name}".') from None


def _failed(_: Request, error: Exception) -> Response:
    if isinstance(error, HTTPException):
        return JSONResponse({"error": error.detail}, error.status_code)
    if isinstance(error, NeedsConfirmationError):
        message = f"{as_unicode(str(error))} To use it all the same, send it again with confirm=1."
        return JSONResponse({"error": message, "question": as_unicode(str(error))}, 409)
    return JSONResponse({"error": as_unicode(str(error)) or "The request broke off."}, 422)


def _told(part: Part | None) -> dict[str, Any] | None:
    return part.row | {"has_frame": part.frame is not None} if part else None


class Routes:
    """Starlette runs those that are not async in its pool of threads."""

    def __init__(self, station: Station, token: str | None) -> None:
        self._station, self._token, self._metrics = station, token, Metrics(station)
        self._live: tuple[Part | None, bytes] = (None, b"")
        self._counts = {"ok": 0, "ng": 0, "error": 0}

    def app(self) -> Starlette:
        gets = {
            "/": lambda _: FileResponse(_STATIC / "page.html"),
            "/login": lambda _: FileResponse(_STATIC / "login.html"),
            "/health": self.health,
            "/metrics": lambda _: Response(self._metrics.text(), media_type="text/plain; version=0.0.4"),
            "/api/status": self.status,
            "/api/results": self.results,
            "/api/results.csv": self.table,
            "/api/live.jpg": self.live,
            "/api/rejects": self.rejects,
            "/api/rejects/{id}/{kind}": self.picture,
        }
        posts = {
            "/login": self.log_in,
            "/api/rejects/{id}/mark": self.mark,
            "/api/trigger": self.trigger,
            "/api/counts/reset": self.reset,
            "/api/recipe": self.recipe,
            "/api/model": self.upload,
            "/api/model/rollback": self.roll_back,
            "/api/model/use": self.use,
        }
        routes = [
            *(Route(path, each, methods=["POST"]) for path, each in posts.items()),
            *(Route(path, each) for path, each in gets.items()),
            Mount("/static", StaticFiles(directory=_STATIC)),
        ]
        expected = (HTTPException, NormoccError, OSError, ClientDisconnect, asyncio.TimeoutError)
        return Starlette(routes=routes, exception_handlers=dict.fromkeys(expected, _failed))

    async def health(self, _: Request) -> Response:
        status = self._station.status()
        told = {"state": status["state"], "faults": list(status["faults"]), "drift": bool(status["drift"])}
        return JSONResponse(told, 503 if status["state"] == "fault" else 200)

    def status(self, _: Request) -> Response:
        self._station.wait_between_parts()
        station, recipe = self._station, self._station.recipe.number
        earlier, later = (station.models.catalogue.neighbour(recipe, step) for step in (-1, 1))
        with suppress(RecordError):  # The page must go on, to show that fault.
            self._counts = station.record.counts()
        folders = {
            name: {
                "path": str(station.pictures.folder(recipe, name).absolute()),
                "count": station.pictures.count(recipe, name),
            }
            for name in ("good", *MARKS.values())
        }
        more = {
            "counts": self._counts,
            "latest": _told(station.board.latest),
            "shown": _told(station.board.shown),
            "is_busy": station.ledger.answer().is_busy,
            "ratios": [
                round(row["score"] / row["threshold"], 3) if "score" in row else None
                for row in station.board.recent
            ],
            "can_trigger": station.settings.trigger == "software",
            "earlier_model": earlier and earlier.name,
            "later_model": later and {"name": later.name, "id": later.id},
            "folders": folders,
            "newest_reject": next(iter(station.pictures.rejects(1)), None),
            "marks_made": station.pictures.marks_made,
        }
        # Escaped to ASCII, as a fault may name a file whose name is not UTF-8.
        return Response(json.dumps(station.status() | more), media_type="application/json")

    def results(self, request: Request) -> Response:
        limit, before = _asked(request, "limit", _MOST_ROWS) or 100, _asked(request, "before", _MOST_ID)
        return JSONResponse({"results": self._station.record.newest(limit, before)})

    def table(self, _: Request) -> Response:
        headers = {"content-disposition": 'attachment; filename="results.csv"'}
        return StreamingResponse(as_csv(self._station.record.pages()), headers=headers, media_type="text/csv")

    def live(self, _: Request) -> Response:
        self._station.wait_between_parts()
        board, (drawn, content) = self._station.board, self._live
        part = board.shown or board.latest
        if part and part.frame and part is not drawn:
            content = heat_jpeg(part, _LIVE_SIDE)
            self._live = part, content
        if not content:
            raise HTTPException(404, "No frame has come yet.")
        return Response(content, media_type="image/jpeg")

    def rejects(self, request: Request) -> Response:
        limit, first = _asked(request, "limit", 500) or 12, _asked(request, "from", _MOST_ID)
        numbers = self._station.pictures.rejects(limit, _asked(request, "before", _MOST_ID), first)
        return JSONResponse({"results": self._station.record.with_ids(numbers)})

    def picture(self, request: Request) -> Response:
        number, kind = _number(request.path_params["id"], "id", _MOST_ID), request.path_params["kind"]
        if kind not in ("heat", "frame") or not (path := self._station.pictures.path(number, kind == "heat")):
            raise HTTPException(404, "There is no such picture.")
        return FileResponse(path)

    async def log_in(self, request: Request) -> Response:
        given = parse_qs((await _body(request)).decode(errors="replace")).get("token", [""])[0].strip()
        if not fits(given, self._token):
            return RedirectResponse("/login#wrong", 303)
        response = RedirectResponse("/", 303)
        response.set_cookie(COOKIE, given, max_age=400 * 86400, httponly=True, samesite="strict")
        return response

    async def mark(self, request: Request) -> Response:
        number, mark = _number(request.path_params["id"], "id", _MOST_ID), await _field(request, "mark")
        if mark not in (*MARKS, None):
            raise HTTPException(400, f"mark must be {', '.join(MARKS)} or null.")
        await run_in_threadpool(self._station.pictures.mark, number, mark, self._station.record)
        return JSONResponse({"mark": mark})

    async def trigger(self, _: Request) -> Response:
        if self._station.settings.modbus:
            raise HTTPException(409, "The PLC gives the triggers, and would take this result for its own.")
        part = self._station.trigger()
        await self._station.caught_up()
        return JSONResponse({"part": part.number})

    def reset(self, _: Request) -> Response:
        self._station.record.change("DELETE FROM counts")
        return JSONResponse({})

    async def recipe(self, request: Request) -> Response:
        if self._station.switch(_number(await _field(request, "recipe"), "recipe", 65535)):
            await self._station.caught_up()
        return JSONResponse({})

    def _recipe(self, request: Request) -> int:
        return _asked(request, "recipe", 65535) or self._station.recipe.number

    async def upload(self, request: Request) -> Response:
        station, recipe = self._station, self._recipe(request)
        name = request.query_params.get("name", "")[-200:] or "upload.onnx"
        # In memory, where it must go anyway, so that a kill leaves nothing behind.
        content = await _body(request, _MOST_MODEL_BYTES)
        is_confirmed = request.query_params.get("confirm") in ("1", "true")

        def install() -> None:
            frames = station.writer.last_frames(recipe)
            station.models.install(recipe, ModelFile.from_bytes(content, name), frames, is_confirmed)

        await run_in_threadpool(install)
        return JSONResponse({"recipe": recipe})

    async def roll_back(self, request: Request) -> Response:
        """Of two requests that come together, the second finds that its model has been left already."""
        models, recipe = self._station.models, self._recipe(request)
        present = models.catalogue.in_use(recipe)
        leaving = request.query_params.get("from") or (present.id if present else None)
        await run_in_threadpool(models.go_to, recipe, None, leaving)
        return JSONResponse({})

    def use(self, request: Request) -> Response:
        if not (wanted := request.query_params.get("id")):
            raise HTTPException(400, "Give the model's id, as ?id=ID.")
        self._station.models.go_to(self._recipe(request), wanted[:64], None)
        return JSONResponse({})
