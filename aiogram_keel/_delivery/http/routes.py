"""Serves an owner's aiohttp routes beside /healthz and the webhook, each in a transaction."""

import asyncio
import inspect
import warnings
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from typing import Any

from aiogram.dispatcher.event.handler import CallableObject
from aiohttp import web
from aiohttp.typedefs import Handler

from ..._errors import SetupError
from ..._project import get_logger
from ..._storage.database import DatabaseAway, unit_of
from ..._storage.queues.schedule import new_id
from ..._storage.sql.permits import Jammed
from ..._storage.work import Work
from ..api.facts import name_misspelt_argument
from ..runtime import Runtime
from ..webhook import MAX_BODY

logger = get_logger("transport.routes")

UPLOAD_WITHIN = 60  # seconds, for a request's body
RETRY_AFTER = {"Retry-After": "2"}


class Routes:
    def __init__(self, runtime: Runtime, data: Callable[..., dict[str, Any]]) -> None:
        self.runtime, self.data = runtime, data
        self.is_open = False  # until start-up has ended

    def add_to(
        self, app: web.Application, routes: Iterable[web.AbstractRouteDef], taken: dict[str, str]
    ) -> None:
        """`taken` has the bot's own paths, and what each is for."""
        for route in routes:
            path = str(getattr(route, "prefix", None) or getattr(route, "path", ""))
            if purpose := taken.get(path.rstrip("/")):
                raise SetupError(f"The route {path} is also {purpose}. Give it another path.")
            if isinstance(route, web.RouteDef):
                handler = self.adapt(route.handler)
                web.route(route.method, route.path, handler, **route.kwargs).register(app.router)
            else:
                route.register(app.router)

    async def guard(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        if request.match_info.http_exception:
            return await handler(request)
        await self.receive_body(request)
        if not self.is_open or self.runtime.stopping:
            raise web.HTTPServiceUnavailable(text="starting or stopping", headers=RETRY_AFTER)
        return await handler(request)

    async def receive_body(self, request: web.Request) -> None:
        """Let it all arrive, unread, so that the limit holds however the route reads it."""
        body = request.content
        try:
            async with asyncio.timeout(UPLOAD_WITHIN):
                while (size := max(request.content_length or 0, body.total_bytes)) <= MAX_BODY:
                    if body.is_eof() or not request.body_exists:
                        return
                    with suppress(TimeoutError):
                        await asyncio.wait_for(body.wait_eof(), 0.05)
        except TimeoutError:
            raise web.HTTPRequestTimeout from None
        except (ConnectionError, web.RequestPayloadError):
            raise web.HTTPBadRequest(text="the body cannot be read") from None
        raise web.HTTPRequestEntityTooLarge(MAX_BODY, size)

    def adapt(self, route: Any) -> Handler:
        async def call_view(request: web.Request, session: Any) -> Any:
            with warnings.catch_warnings(action="ignore"):  # of a string as a key
                request["session"] = session  # a class-based view can take no arguments
            return await route(request)

        call = CallableObject(call_view if inspect.isclass(route) else route).call

        async def handle(request: web.Request) -> web.StreamResponse:
            task = self.runtime.spawn(self.respond(request, call))  # so that a stop waits for it
            await asyncio.wait([task])
            if task.cancelled():
                raise web.HTTPServiceUnavailable(text="stopping", headers=RETRY_AFTER)
            return task.result()

        return handle

    async def respond(self, request: web.Request, call: Callable[..., Any]) -> web.StreamResponse:
        resource = request.match_info.route.resource
        name = f"{request.method} {resource and resource.canonical}"  # no part is a visitor's
        work, metrics = Work(f"The route {name}", is_route=True), self.runtime.metrics
        unit = unit_of(self.runtime.inbox.database.transaction())
        end = partial(metrics.announce, request_id := new_id())
        try:
            with metrics.trace(request_id, "route", name), work.opened(unit):
                response: web.StreamResponse = await work.perform(
                    partial(self.call, request, call, work.db), lambda: self.runtime.stopping
                )
        except web.HTTPException:
            end("done")
            raise
        except Exception as error:
            name_misspelt_argument(error)
            is_away = isinstance(error, DatabaseAway | Jammed)
            what = error if is_away else type(error).__name__
            logger.error("%s failed: %s", work.name, what, exc_info=not is_away)
            end("failed", error)
            if request.writer.output_size and request.transport:  # too late for a status
                request.transport.close()
            failure = web.HTTPServiceUnavailable if is_away else web.HTTPInternalServerError
            raise failure from None
        end("done")
        return response

    async def call(self, request: web.Request, call: Callable[..., Any], db: Any) -> Any:
        try:
            response = await call(request, **self.data(db))
        except web.HTTPException as answer:
            if answer.status < 400:  # in aiohttp, a redirect is raised
                await db.commit()
            raise
        if not isinstance(response, web.StreamResponse):
            raise TypeError(f"A route must return a web.Response, not {type(response).__name__}")
        return response
