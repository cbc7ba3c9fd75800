"""Serves the playground: its files, its history, and what the visitor does in the chat."""

import asyncio
import base64
import ipaddress
import json
from collections import deque
from contextlib import suppress
from dataclasses import asdict, replace
from datetime import timedelta
from pathlib import Path
from typing import Literal

from aiohttp import web
from aiohttp.typedefs import Handler
from pydantic import BaseModel, Field, ValidationError

from config.texts import languages, translators
from keyboards.menu import get_menu
from playground.people import CHANNEL_POST, GROUP, PHOTO, Person
from playground.rules import Json, utf16_length
from playground.simulator import Call
from playground.trace import Recorder, verdict
from playground.world import HOUSEKEEPING, World

STATIC = Path(__file__).parent / "static"
HISTORY = 100
MAX_TEXT = 4096
UPLOAD_SECONDS = 0.8  # a real upload takes time, which is what a chat action is for
HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}


class Action(BaseModel):
    who: Literal["alisa", "bob", "stranger", "admin"]
    where: Literal["private", "group"]
    language: str = Field(max_length=16)
    kind: Literal["text", "photo", "forward", "button"]
    text: str = ""  # for a button, its data


class Move(BaseModel):
    days: Literal[-1, 1]


class Page:
    def __init__(self, world: World, recorder: Recorder, host: str) -> None:
        self.world, self.recorder, self.host = world, recorder, host
        self.history: deque[Json] = deque(maxlen=HISTORY)
        self.turn = asyncio.Lock()  # one update at a time, so each call belongs to a known one
        self.calls: asyncio.Queue[Call | None] | None = None
        world.telegram.on_call = self.hear
        world.telegram.latency = lambda call: UPLOAD_SECONDS if "file" in call.params else 0

    def create_app(self) -> web.Application:
        app = web.Application(middlewares=[self.refuse_other_sites], client_max_size=64 * 1024)
        app.router.add_get("/", self.index)
        app.router.add_get("/healthz", self.health)
        app.router.add_get("/state", self.state)
        app.router.add_post("/day", self.move_day)
        app.router.add_post("/act", self.act)
        app.router.add_static("/static", STATIC)
        return app

    @web.middleware
    async def refuse_other_sites(
        self, request: web.Request, handler: Handler
    ) -> web.StreamResponse:
        own_origin = f"{request.scheme}://{request.host}"
        embedded = request.headers.get("Sec-Fetch-Mode") != "navigate"
        if (
            not self.is_own_name(request)
            or request.headers.get("Origin", own_origin) != own_origin
            or (embedded and request.headers.get("Sec-Fetch-Site") in ("cross-site", "same-site"))
        ):
            raise web.HTTPForbidden(text="The playground answers only its own page.")
        if request.method == "POST" and request.content_type != "application/json":
            raise web.HTTPUnsupportedMediaType(text="Send JSON.")
        try:
            return await handler(request)
        except ValidationError as error:
            problem = error.errors()[0]
            raise web.HTTPBadRequest(text=f"{problem['loc']}: {problem['msg']}") from None
        except web.HTTPRequestEntityTooLarge:
            raise web.HTTPBadRequest(text=f"A message is {MAX_TEXT} characters at most.") from None

    def is_own_name(self, request: web.Request) -> bool:
        """Another site can point its name at this machine, but cannot have a bare address."""
        with suppress(ValueError):
            name = request.url.host or ""
            return name in ("localhost", self.host) or bool(ipaddress.ip_address(name))
        return False

    async def index(self, _request: web.Request) -> web.FileResponse:
        return web.FileResponse(STATIC / "index.html", headers=HEADERS)

    async def health(self, _request: web.Request) -> web.Response:
        return web.Response(text="ok")  # for the image's HEALTHCHECK

    def day(self) -> Json:
        now = self.world.clock.now()
        return {"label": f"{now:%a} {now.day} {now:%b}", "weekend": self.world.clock.is_weekend()}

    async def state(self, _request: web.Request) -> web.Response:
        menus = {
            audience: [
                item.command for item in get_menu(self.world.dp, audience, translators()["en"])
            ]
            for audience in ("private", "group", "admin")
        }
        fixed = {"languages": languages(), "menus": menus, "stranger": self.world.stranger.id}
        return web.json_response(
            {**fixed, "day": self.day(), "history": list(self.history), "limit": HISTORY}
        )

    async def move_day(self, request: web.Request) -> web.Response:
        move = Move.model_validate_json(await request.read())
        self.world.clock.move_to(self.world.clock.now() + timedelta(days=move.days))
        return web.json_response(self.day())

    def hear(self, call: Call) -> None:
        if self.calls and call.result and call.method not in HOUSEKEEPING:
            self.calls.put_nowait(call)

    def write_update(self, action: Action) -> Json:
        person: Person = replace(getattr(self.world, action.who), language=action.language)
        chat = GROUP if action.where == "group" else None
        limit, length = 1024 if action.kind == "photo" else MAX_TEXT, utf16_length(action.text)
        if length > limit:
            raise web.HTTPBadRequest(
                text=f"Too long: {length} characters, and Telegram takes {limit}."
            )
        if action.kind == "button":
            return person.button(action.text, chat)
        if action.kind == "photo":
            return person.message(action.text, chat, photo=PHOTO)
        if not action.text.strip():
            raise web.HTTPBadRequest(text="Telegram does not send an empty message.")
        if action.kind == "forward":
            return person.message(action.text, chat, forward_origin=CHANNEL_POST)
        return person.message(action.text, chat)

    async def act(self, request: web.Request) -> web.StreamResponse:
        """Stream the turn as it grows, a JSON line at a time, so a chat action shows in time."""
        action = Action.model_validate_json(await request.read())
        update = self.write_update(action)
        response = web.StreamResponse(headers={"Content-Type": "application/x-ndjson"})
        await response.prepare(request)

        async def show() -> None:
            with suppress(ConnectionError):  # the turn still belongs in the history
                await response.write(json.dumps(turn).encode() + b"\n")

        async with self.turn:
            turn: Json = {**action.model_dump(), "id": self.world.telegram.queue.next_id}
            turn |= {"day": self.day()["label"], "replies": []}
            self.history.append(turn)
            calls = self.calls = asyncio.Queue()
            delivery = asyncio.create_task(self.world.deliver(update))
            delivery.add_done_callback(lambda _: calls.put_nowait(None))
            await show()
            while call := await calls.get():
                turn["replies"].append(describe(call))
                await show()
            self.calls = None
            self.world.telegram.open_queries.clear()
            trace = self.recorder.traces.get(turn["id"])
            turn["trace"] = asdict(trace) if trace else None
            turn["verdict"] = (
                verdict(trace) if trace else "No router asks for updates of this type."
            )
            if delivery.exception():
                turn["verdict"] = "The bot has not finished with it after a minute."
            await show()
        return response


def describe(call: Call) -> Json:
    reply = {"method": call.method, **call.params}
    if isinstance(call.result, dict):
        reply |= {key: call.result[key] for key in ("text", "dice") if key in call.result}
    if "file" in reply:
        name, content = reply["file"]
        reply["file"] = {"name": name, "base64": base64.b64encode(content).decode()}
    return reply
