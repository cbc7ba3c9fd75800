"""Serves the playground: its files, the chats as they change, and what a visitor does."""

import asyncio
import ipaddress
import json
import time
from collections import deque
from contextlib import suppress
from pathlib import Path
from urllib.parse import quote

from aiohttp import web
from aiohttp.typedefs import Handler
from pydantic import ValidationError

from config.texts import languages
from playground.conversation import CHANNEL_POST, GROUP, PHOTO, Answer, NotPossible, Shown, World
from playground.conversation._answers import HOUSEKEEPING
from playground.page import _view
from playground.page._actions import (
    MAX_UPLOAD,
    TOO_LARGE,
    Action,
    Move,
    chat_argument,
    chat_named,
    perform,
    person_for,
    step_for,
)
from playground.page._apps import APP_HOST, frame_address, pass_to_bot
from playground.page._saving import write_test
from playground.simulator import BOT, Call, Json
from playground.trace import Recorder

STATIC = Path(__file__).parent / "static"
HISTORY = 100
UPLOAD_SECONDS = 0.8  # a real upload takes time, which is what a chat action is for
LATE = 5  # seconds within which a message that follows an update is awaited in a saved test
HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'; "
    f"frame-src http://{APP_HOST}:*",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}
FILE_HEADERS = HEADERS | {"Content-Security-Policy": "default-src 'none'; sandbox"}


class Page:
    def __init__(self, world: World, recorder: Recorder, host: str) -> None:
        self.world, self.recorder, self.host = world, recorder, host
        self.history: deque[Json] = deque(maxlen=HISTORY)
        self._steps: deque[Json] = deque(maxlen=3 * HISTORY)  # for a saved test
        self._example: str | None = None
        self._version, self._changed = 0, asyncio.Event()
        self._news: dict[int, int] = {}  # by chat: how often the bot has changed it
        self._actions: dict[int, tuple[str, float]] = {}  # by chat: what shows, and since when
        self._acting, self._acted_at = 0, 0.0
        world.on_change = self._announce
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
        fixed: Json = {
            "languages": languages(),
            "stranger": self.world.stranger.id,
            "limit": HISTORY,
        }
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
        topic = request.query.get("topic", "") if where == "forum" else ""
        turns = [turn for turn in self.history if (turn["chat"], turn["topic"]) == (chat_id, topic)]
        view = self._facts() | _view.describe_chat(self.world, chat_id, topic)
        view |= {
            "version": self._version,
            "you": {"id": person.id, **_view.standing_of(self.world, person, chat_id)},
            "background": _view.describe_background(self.world),
            "turns": [{k: v for k, v in t.items() if k not in ("trace", "replies")} for t in turns],
            "news": {name: self._news.get(each, 0) for name, each in chats.items()},
            "action": self._actions.get(chat_id, [None])[0],
            "notModelled": sorted(self.world.telegram.not_modelled),
            "bot": self.world.status,
            "canRepeat": bool(self.history),
        }
        return web.json_response(view)

    async def _show_trace(self, request: web.Request) -> web.Response:
        update_id = int(request.match_info["id"])
        pushed = (each for _, each in self.world.telegram.pushed if each["update_id"] == update_id)
        report = self.world.report(update_id) if update_id in self.world.outcomes else None
        return web.json_response({"update": next(pushed, None), **(report or {})})

    async def _send_file(self, request: web.Request) -> web.Response:
        """A picture is known by its bytes. Anything else can only be saved, never shown."""
        if not (file := self.world.telegram.files.by_id.get(request.match_info["id"])):
            raise web.HTTPNotFound(text="The simulator no longer has that file.")
        headers = FILE_HEADERS | {"Content-Type": file.picture_type or "application/octet-stream"}
        if not file.picture_type:
            headers["Content-Disposition"] = f"attachment; filename*=UTF-8''{quote(file.name, '')}"
        return web.Response(body=file.content, headers=headers)

    async def move_day(self, request: web.Request) -> web.Response:
        move = Move.model_validate_json(await request.read())
        self._steps.append({"call": "advance", "options": {"days": move.days}})
        with suppress(AssertionError):  # a job that goes on and on
            await perform(self._steps[-1], self.world)
        self._acted_at = time.monotonic()
        self._announce()
        return web.json_response(self.day())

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
        if not self._acting and time.monotonic() - self._acted_at < LATE:
            self._await_in_test(Answer([call]).messages)
        self._announce()

    def _await_in_test(self, messages: list[Shown]) -> None:
        names = {chat_id: name for name, chat_id in _view.chat_ids(self.world).items()}
        for message in messages:
            name = names.get(message.json["chat"]["id"], "channel")
            if message.text and name not in ("channel", "forum"):
                who = {"who": "alisa" if name == "group" else name, "language": "en"}
                chat = {"chat": {"name": "GROUP"}} if name == "group" else {}
                self._steps.append(
                    who | {"call": "wait_for", "args": [message.text], "options": chat}
                )

    async def act(self, request: web.Request) -> web.StreamResponse:
        """Two lines of JSON: the turn once it is accepted, and again when the bot has finished."""
        return await self._take_turn(request, Action.model_validate_json(await request.read()))

    async def _open_app(self, request: web.Request) -> web.Response:
        action = Action.model_validate_json(await request.read())
        person = person_for(self.world, action.who, action.language)
        under = next((m for m in person.sees().messages if m.id == action.message_id), None)
        app = person.open_app(action.text or None, under)
        return web.json_response({"address": frame_address(request, app)})

    def write_update(self, action: Action) -> Json:
        """Released in 1.0. The page itself no longer calls it."""
        person = person_for(self.world, action.who, action.language)
        chat = GROUP if action.where == "group" else None
        if action.kind == "button":
            return person.button(action.text, chat)
        more: Json = {"photo": {"photo": PHOTO}, "forward": {"forward_origin": CHANNEL_POST}}
        return person.message(action.text, chat, **more.get(action.kind, {}))

    async def _act_again(self, request: web.Request) -> web.StreamResponse:
        if not self.history:
            raise NotPossible("Nothing has been sent yet.")
        return await self._take_turn(request, self._last_action)

    async def _take_turn(self, request: web.Request, action: Action) -> web.StreamResponse:
        if self.world.status["state"] == "failed":
            raise NotPossible("The bot is not running. Mend the error above, and save.")
        await self.world.until(lambda: self.world.status["state"] != "reloading")
        telegram, step = self.world.telegram, step_for(action, self.world)
        person = person_for(self.world, action.who, action.language)
        turn: Json = action.model_dump(exclude={"files"}) | {"id": telegram.queue.next_id}
        turn |= {"place": next(telegram.message_ids), "day": self.day()["label"], "replies": []}
        turn["chat"] = (chat_named(chat_argument(action), self.world) or person.chat)["id"]
        playing = asyncio.create_task(self._play(turn, step))
        await asyncio.sleep(0)  # an act that Telegram would not allow fails at once
        if playing.done():
            playing.result()
        self._last_action = action
        self._steps.append(step)
        self.history.append(turn)
        self._announce()
        response = web.StreamResponse(headers={"Content-Type": "application/x-ndjson"})
        with suppress(ConnectionError):  # the turn still belongs in the history
            await response.prepare(request)
            await response.write(json.dumps(turn).encode() + b"\n")
            await asyncio.shield(playing)
            await response.write(json.dumps(turn).encode() + b"\n")
        return response

    async def _play(self, turn: Json, step: Json) -> None:
        telegram = self.world.telegram
        self._acting += 1
        try:
            answer = await perform(step, self.world)
        except TimeoutError:
            answer = Answer([])
        finally:
            self._acting, self._acted_at = self._acting - 1, time.monotonic()
        assert isinstance(answer, Answer)
        turn |= _view.describe_outcome(
            self.world, answer, range(turn["id"], telegram.queue.next_id)
        )
        step["rolls"] = [m.json["dice"]["value"] for m in answer.messages if m.kind == "dice"]
        step["limited"] = "LimitMiddleware stopped" in turn["verdict"]
        self._announce()

    async def _save_test(self, _request: web.Request) -> web.Response:
        if not any(step["call"] != "advance" for step in self._steps):
            raise NotPossible("Send something first: the test repeats this conversation.")
        code = await write_test(self.world, list(self._steps), self._example)
        return web.json_response({"code": code})
