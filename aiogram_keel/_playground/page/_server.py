"""Serves the playground: its files, the chats as they change, and what a visitor does."""

import asyncio
import ipaddress
import json
import math
import time
from collections import deque
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from typing import Any
from urllib.parse import quote

from aiohttp import web
from aiohttp.typedefs import Handler
from pydantic import ValidationError

from ..._texts import languages
from ..conversation import CHANNEL_POST, GROUP, PHOTO, Answer, NotPossible, World
from ..conversation._answers import HOUSEKEEPING
from ..conversation._world import _act
from ..simulator import BOT, Call, Json
from ..trace import Recorder
from . import _actions as actions
from . import _view
from ._actions import MAX_UPLOAD, TOO_LARGE, Action, Move
from ._apps import APP_HOST, frame_address, pass_to_bot
from ._record import Record
from ._replay import observe
from ._saving import write_test

STATIC = Path(__file__).parent / "static"
HISTORY = 100
UPLOAD_SECONDS = 0.8  # a real upload takes time, which is what a chat action is for
HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'; "
    f"frame-src http://{APP_HOST}:*",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}
FILE_HEADERS = HEADERS | {"Content-Security-Policy": "default-src 'none'; sandbox"}
NOT_RUNNING = "The bot is not running. Mend the error above, and save."


class Page:
    def __init__(self, world: World, recorder: Recorder, host: str) -> None:
        self.world, self.recorder, self.host = world, recorder, host
        self.history: deque[Json] = deque(maxlen=HISTORY)
        self._record = Record()
        self._background: dict[tuple[str, bool], tuple[Json, Json]] = {}
        self._example: str | None = None
        self._version, self._changed = 0, asyncio.Event()
        self._news: dict[int, int] = {}  # by chat: how often the bot has changed it
        self._actions: dict[int, tuple[str, float]] = {}  # by chat: what shows, and since when
        self._busy, self._playing = asyncio.Lock(), set[asyncio.Task[None]]()
        world.on_change, world._on_end = self._announce, self._note_end
        world.telegram.on_change = lambda _chat_id: self._announce()
        world.telegram.on_call = self.hear
        world.telegram.latency = lambda call: UPLOAD_SECONDS if "file" in call.params else 0

    def create_app(self) -> web.Application:
        app = web.Application(middlewares=[self.refuse_other_sites], client_max_size=2 * MAX_UPLOAD)
        app.router.add_get("/", self.index)
        app.router.add_get("/healthz", self.health)
        app.router.add_get("/state", self.state)
        app.router.add_get("/view", self._show_chat)
        app.router.add_get(r"/trace/{id:-?\d{1,18}}", self._show_trace)
        app.router.add_get("/file/{id}", self._send_file)
        app.router.add_post("/day", self.move_day)
        app.router.add_post("/act", self.act)
        app.router.add_post("/app", self._open_app)
        app.router.add_post("/again", self._act_again)
        app.router.add_post("/clear", self._clear)
        app.router.add_post("/test", self._save_test)
        app.router.add_static("/static", STATIC)
        return app

    @web.middleware
    async def refuse_other_sites(
        self, request: web.Request, handler: Handler
    ) -> web.StreamResponse:
        own_origin = f"{request.scheme}://{request.host}"
        embedded = request.headers.get("Sec-Fetch-Mode") != "navigate"
        is_api = "token" in request.match_info  # under `python -m playground`, a bot's own calls
        if (
            not (is_api or self.is_own_name(request))
            or request.headers.get("Origin", own_origin) != own_origin
            or (embedded and request.headers.get("Sec-Fetch-Site") in ("cross-site", "same-site"))
        ):
            raise web.HTTPForbidden(text="The playground answers only its own page.")
        if request.url.host == APP_HOST:
            if self.world.status.get("isOutside"):
                raise web.HTTPBadGateway(
                    text="The bot runs elsewhere, so open its app in a browser."
                )
            return await pass_to_bot(request, self.world.port)
        if is_api:
            return await handler(request)
        if request.method == "POST" and request.content_type != "application/json":
            raise web.HTTPUnsupportedMediaType(text="Send JSON.")
        try:
            return await handler(request)
        except ValidationError as error:
            problem = error.errors()[0]
            raise web.HTTPBadRequest(text=f"{problem['loc']}: {problem['msg']}") from None
        except web.HTTPRequestEntityTooLarge:
            raise web.HTTPBadRequest(text=TOO_LARGE) from None
        except NotPossible as error:
            raise web.HTTPBadRequest(text=str(error)) from None

    def is_own_name(self, request: web.Request) -> bool:
        """Another site can point its name at this machine, but cannot have a bare address."""
        with suppress(ValueError):
            name = request.url.host or ""
            return name in ("localhost", APP_HOST, self.host) or bool(ipaddress.ip_address(name))
        return False

    async def index(self, _request: web.Request) -> web.FileResponse:
        return web.FileResponse(STATIC / "index.html", headers=HEADERS)

    async def health(self, _request: web.Request) -> web.Response:
        return web.Response(text="ok")  # for the image's HEALTHCHECK

    def day(self) -> Json:
        is_off = getattr(self.world.clock, "is_weekend", bool)  # a fork may have no weekend
        return {"label": _view.day_label(self.world.clock.now()), "weekend": is_off()}

    def _facts(self) -> Json:
        fixed: Json = {"languages": languages(), "limit": HISTORY}
        fixed["stranger"] = self.world.stranger.id
        fixed["username"] = BOT["username"]
        return fixed | {"menus": self.world.commands(), "day": self.day()}

    async def state(self, _request: web.Request) -> web.Response:
        return web.json_response(self._facts() | {"history": list(self.history)})

    def _announce(self) -> None:
        self._version += 1
        self._changed.set()
        self._changed = asyncio.Event()

    async def _show_chat(self, request: web.Request) -> web.Response:
        """Answers once there is something newer than the version that the page has `seen`."""
        who, where = request.query.get("who", ""), request.query.get("where", "private")
        chats = _view.chat_ids(self.world)
        if who not in _view.PEOPLE or where not in ("private", "group", "forum", "channel"):
            raise web.HTTPBadRequest(text="There is no such person or chat.")
        if request.query.get("seen") == str(self._version):
            with suppress(TimeoutError):
                await asyncio.wait_for(self._changed.wait(), 5 if self._actions else 25)
        chat_id, person = chats.get(where, chats[who]), getattr(self.world, who)
        self._actions = {k: v for k, v in self._actions.items() if time.monotonic() - v[1] < 5}
        topic = request.query.get("topic", "")
        topic_id = int(topic) if topic.isdecimal() and len(topic) < 19 else 0
        room = self.world.telegram.room(chat_id)
        turns = [
            {name: value for name, value in turn.items() if name not in ("trace", "replies")}
            | {
                "isDeleted": bool(turn["messages"])
                and room.messages.keys().isdisjoint(turn["messages"])
            }
            for turn in self.history
            if (turn["chat"], turn["topic_id"]) == (chat_id, topic_id)
        ]
        view = self._facts() | _view.describe_chat(self.world, person, chat_id, topic_id)
        view |= {
            "version": self._version,
            "you": {"id": person.id, **_view.standing_of(self.world, person, chat_id)},
            "background": sorted(
                (each for each, _ in self._background.values()), key=lambda each: not each["isRed"]
            ),
            "turns": turns,
            "ids": chats,
            "news": {name: self._news.get(each, 0) for name, each in chats.items()},
            "action": self._actions.get(chat_id, [None])[0],
            "notModelled": sorted(self.world.telegram.not_modelled),
            "bot": self.world.status | {"isMoving": self._busy.locked()},
            "canRepeat": bool(self.history),
        }
        return web.json_response(view)

    def _note_end(self, work_id: int, outcome: str) -> None:
        """Of each job or route, the latest run is listed, and the latest that has failed."""
        report = self.world.report(work_id) if work_id < 0 else None
        if report and (steps := report["trace"]["steps"]):
            is_retry = report["trace"]["name"] not in ("job", "route")
            name, has_failed = "A retry" if is_retry else steps[0]["name"], outcome != "done"
            listed = {"id": work_id, "place": f"{name} {has_failed}", "verdict": report["verdict"]}
            listed |= {
                "name": name,
                "failed": has_failed,
                "at": f"{self.world.clock.now():%a %H:%M:%S}",
            }
            self._background[name, has_failed] = listed | {"isRed": has_failed}, report
            if not has_failed and (name, True) in self._background:
                self._background[name, True][0]["isRed"] = False
            self._announce()

    async def _show_trace(self, request: web.Request) -> web.Response:
        update_id = int(request.match_info["id"])
        pushed = (each for _, each in self.world.telegram.pushed if each["update_id"] == update_id)
        report = self.world.report(update_id) if update_id in self.world.outcomes else None
        kept = (report for each, report in self._background.values() if each["id"] == update_id)
        return web.json_response({"update": next(pushed, None), **(report or next(kept, {}))})

    async def _send_file(self, request: web.Request) -> web.Response:
        """A picture is known by its bytes. Anything else can only be saved, never shown."""
        if not (file := self.world.telegram.files.by_id.get(request.match_info["id"])):
            raise web.HTTPNotFound(text="The simulator no longer has that file.")
        headers = FILE_HEADERS | {"Content-Type": file.picture_type or "application/octet-stream"}
        if not file.picture_type:
            headers["Content-Disposition"] = f"attachment; filename*=UTF-8''{quote(file.name, '')}"
        return web.Response(body=file.content, headers=headers)

    @asynccontextmanager
    async def _alone(self) -> AsyncIterator[None]:
        """No act begins while the day moves or the conversation is cleared."""
        try:
            async with self._busy:
                await self.world.until(lambda: self.world.status["state"] != "reloading")
                self._announce()
                yield
        finally:
            self._announce()

    async def move_day(self, request: web.Request) -> web.Response:
        move = Move.model_validate_json(await request.read())
        async with self._alone():
            if self.world.status["state"] == "failed":
                raise NotPossible(NOT_RUNNING)
            self._record.add(
                step := {"call": "advance", "args": [], "options": {"days": move.days}}
            )
            with suppress(AssertionError), self._record.acting():  # a job may go on and on
                await actions.perform(step, self.world)
        return web.json_response(self.day())

    async def _clear(self, _request: web.Request) -> web.Response:
        async with self._alone():
            for task in self._playing:
                task.cancel()
            for each in (self.history, self._background, self._actions, self._news):
                each.clear()
            await self.world._start_afresh()
            self._record = Record()
        return web.json_response({})

    def hear(self, call: Call) -> None:
        self.world.telegram.record(call)
        if call.method in HOUSEKEEPING:
            return
        chat_id = call.params.get("chat_id", 0)
        if call.method == "sendChatAction":
            self._actions[chat_id] = call.params.get("action", ""), time.monotonic()
        elif call.result and not call.method.startswith("get"):
            self._actions.pop(chat_id, None)
            self._news[chat_id] = self._news.get(chat_id, 0) + 1
        self._record.hear(call)
        self._announce()

    async def act(self, request: web.Request) -> web.StreamResponse:
        """Two lines of JSON: the turn once it is accepted, and again when the bot has finished."""
        return await self._take_turn(request, Action.model_validate_json(await request.read()))

    async def _open_app(self, request: web.Request) -> web.Response:
        action = Action.model_validate_json(await request.read())
        person = actions.person_for(self.world, action.who, action.language)
        under = next((m for m in person.sees().messages if m.id == action.message_id), None)
        keys = under.keys if under else person.sees().keys if action.data else []
        apps = [(key["text"], actions.data_of(key)) for key in keys if key.get("web_app")]
        nth = actions.nth_of(action, apps) if action.data else {}
        app = person.open_app(action.text or None, under, **nth, below_input=not under)
        return web.json_response({"address": frame_address(request, app)})

    def write_update(self, action: Action) -> Json:
        """Released in 1.0. The page itself no longer calls it."""
        person = actions.person_for(self.world, action.who, action.language)
        chat = GROUP if action.where == "group" else None
        if action.kind == "button":
            return person.button(action.text, chat)
        more: Json = {"photo": {"photo": PHOTO}, "forward": {"forward_origin": CHANNEL_POST}}
        return person.message(action.text, chat, **more.get(action.kind, {}))

    async def _act_again(self, request: web.Request) -> web.StreamResponse:
        if not self.history:
            raise NotPossible("Nothing has been sent yet.")
        if self._last_action.kind == "react":
            raise NotPossible("Telegram tells of a reaction once. Take it back, and react again.")
        return await self._take_turn(request, self._last_action, self.history[-1].get("hasPaid"))

    async def _take_turn(
        self, request: web.Request, action: Action, repeats_payment: object = False
    ) -> web.StreamResponse:
        await self.world.until(
            lambda: self.world.status["state"] != "reloading" and not self._busy.locked(), math.inf
        )
        if self.world.status["state"] == "failed":
            raise NotPossible(NOT_RUNNING)
        telegram, step = self.world.telegram, actions.step_for(action, self.world)
        step |= {"call": "repeat_payment", "args": [], "options": {}} if repeats_payment else {}
        person = actions.person_for(self.world, action.who, action.language)
        chat = actions.chat_named(step["place"], self.world, person) or person.chat
        turn: Json = action.model_dump(exclude={"files"}) | {"id": telegram.queue.next_id}
        turn |= {"place": next(telegram.message_ids), "day": self.day()["label"], "replies": []}
        turn.update(chat=chat["id"], topic_id=getattr(chat, "thread_id", 0), call=step["call"])
        deliveries: list[Any] = []
        self._playing.add(playing := asyncio.create_task(self._play(turn, step, deliveries)))
        playing.add_done_callback(self._playing.discard)
        await asyncio.sleep(0)  # an act that Telegram would not allow fails at once
        if playing.done():
            playing.result()
        self._last_action, turn["messages"] = action, _view.messages_in(deliveries, chat["id"])
        self._record.add(step)
        self.history.append(turn)
        self._announce()
        response = web.StreamResponse(headers={"Content-Type": "application/x-ndjson"})
        with suppress(ConnectionError):  # the turn still belongs in the history
            await response.prepare(request)
            await response.write(json.dumps(turn).encode() + b"\n")
            await asyncio.wait([playing])
            await response.write(json.dumps(turn).encode() + b"\n")
        return response

    async def _play(self, turn: Json, step: Json, deliveries: list[Any]) -> None:
        _act.set(deliveries)
        try:
            with self._record.acting():
                answer = await actions.perform(step, self.world)
        except TimeoutError:
            answer = Answer([])
        ids = sorted(each for _updates, ids in deliveries for each in ids)
        turn |= _view.describe_outcome(self.world, answer, ids, deliveries)
        turn["messages"] = _view.messages_in(deliveries, turn["chat"])
        turn["hasPaid"] = any("successful_payment" in each for each in _view.sent_in(deliveries))
        step["rolls"] = [m.json["dice"]["value"] for m in answer.messages if m.kind == "dice"]
        step["limited"] = "LimitMiddleware stopped" in turn["verdict"]
        step["live"] = observe(answer)
        self._announce()

    async def _save_test(self, _request: web.Request) -> web.Response:
        return web.json_response(await write_test(self.world, self._record.steps(), self._example))
