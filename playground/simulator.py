"""A Bot API server on loopback that refuses what Telegram refuses, and fails on request."""

import asyncio
import itertools
import json
import math
import random
import re
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

from aiohttp import web

from playground.rules import Json, Refusal, bad_request, check_buttons, shown_text, utf16_length
from playground.update_queue import UpdateQueue
from transport.servers import listen

TOKEN = "42:simulated-token-that-Telegram-never-issued"
BOT = {"id": 42, "is_bot": True, "first_name": "Reference bot", "username": "reference_bot"}
DICE = {"🎲": 6, "🎯": 6, "🎳": 6, "🏀": 5, "⚽": 5, "🎰": 64}
# In a form, these come as they are. Every other field is JSON.
TEXT_FIELDS = {"text", "caption", "callback_query_id", "secret_token", "language_code"}

Failure = Refusal | Callable[[web.Request], web.StreamResponse]


@dataclass
class Call:
    method: str
    params: Json
    in_response: bool = False
    result: Any = None  # None unless it succeeded
    at: float = field(default_factory=time.monotonic)


@dataclass
class Fault:
    method: str
    failure: Failure
    times: float
    chat_id: int | None


class Simulator:
    def __init__(self) -> None:
        self.url = ""
        self.token = TOKEN
        self.privacy_mode = False
        self.queue = UpdateQueue(self.run_reply)
        self.calls: list[Call] = []
        self.on_call: Callable[[Call], None] = self.calls.append  # hears each call as it ends
        self.faults: list[Fault] = []
        self.latency: Callable[[Call], float] = lambda _call: 0
        self.rolls: list[int] = []  # the next values of dice; after them, random ones
        self.message_ids = itertools.count(1)
        self.chats: dict[int, Json] = {}
        self.topics: set[tuple[int, int]] = set()
        self.upgraded: dict[int, int] = {}
        self.deleted: set[int] = set()
        self.open_queries: set[str] = set()
        self.methods: dict[str, Callable[[Json], Awaitable[Any]]] = {
            "getme": self.get_me,
            "getupdates": self.queue.get_updates,
            "setwebhook": self.queue.set_webhook,
            "deletewebhook": self.queue.delete_webhook,
            "getwebhookinfo": self.queue.get_webhook_info,
            "setmycommands": self.set_my_commands,
            "sendmessage": self.send_message,
            "senddice": self.send_dice,
            "senddocument": self.send_file,
            "sendphoto": self.send_file,
            "sendchataction": self.act_in_chat,
            "editmessagetext": self.send_message,
            "editmessagereplymarkup": self.act_in_chat,
            "deletemessage": self.act_in_chat,
            "answercallbackquery": self.answer_callback_query,
        }

    def push(self, update: Json) -> Json | None:
        """Queue an update, and learn the chat, topic and button press that it names."""
        match update:
            case {"message": {"chat": {"id": int(chat_id)} as chat} as message}:
                self.chats[chat_id] = chat
                if message.get("is_topic_message"):
                    self.topics.add((chat_id, message.get("message_thread_id")))
            case {"callback_query": {"id": str(query_id)}}:
                self.open_queries.add(query_id)
        return self.queue.push(update)

    def fail(
        self, method: str, failure: Failure, times: float = math.inf, chat_id: int | None = None
    ) -> None:
        """Answer `method`, or every method for "*", with a refusal or a response of your own."""
        self.faults.append(Fault(method, failure, times, chat_id))

    def made(self, method: str) -> list[Call]:
        return [call for call in self.calls if call.method == method]

    async def handle(self, request: web.Request) -> web.StreamResponse:
        call = Call(request.match_info["method"], await read_params(request))
        if request.match_info["token"] != self.token:
            return web.json_response(Refusal(401, "Unauthorized").body(), status=401)
        failure = await self.run(call)
        if isinstance(failure, Refusal):
            return web.json_response(failure.body(), status=failure.code)
        return (
            failure(request) if failure else web.json_response({"ok": True, "result": call.result})
        )

    async def run_reply(self, params: Json) -> None:
        await self.run(Call(params.pop("method"), params, in_response=True))  # nobody hears how

    async def run(self, call: Call) -> Failure | None:
        try:
            for fault in self.faults:
                in_chat = fault.chat_id in (None, call.params.get("chat_id"))
                if fault.times > 0 and fault.method in ("*", call.method) and in_chat:
                    fault.times -= 1
                    return fault.failure
            if seconds := self.latency(call):
                await asyncio.sleep(seconds)
            if call.method.lower() not in self.methods:
                return Refusal(404, "Not Found: method not found")
            call.result = await self.methods[call.method.lower()](call.params)
        except Refusal as refusal:
            return refusal
        finally:
            self.on_call(call)
        return None

    def chat_of(self, params: Json) -> Json:
        chat_id, topic = params.get("chat_id"), params.get("message_thread_id")
        if chat_id in self.upgraded:
            reason = "group chat was upgraded to a supergroup chat"
            raise bad_request(reason, migrate_to_chat_id=self.upgraded[chat_id])
        if chat_id not in self.chats:
            raise bad_request("chat not found")
        if topic and (chat_id, topic) not in self.topics:
            raise bad_request("message thread not found")
        return self.chats[chat_id]

    def post(self, params: Json, **content: Any) -> Json:
        chat = self.chat_of(params)
        check_buttons(params)
        reply = params.get("reply_parameters", {})
        if reply.get("message_id") in self.deleted and not reply.get("allow_sending_without_reply"):
            raise bad_request("message to be replied not found")
        if "inline_keyboard" in params.get("reply_markup", {}):
            content["reply_markup"] = params["reply_markup"]
        header = {"message_id": next(self.message_ids), "date": int(time.time())}
        return {**header, "chat": chat, "from": BOT, **content}

    async def get_me(self, _params: Json) -> Json:
        return {**BOT, "can_read_all_group_messages": not self.privacy_mode}

    async def set_my_commands(self, params: Json) -> bool:
        for item in params.get("commands", []):
            if not re.fullmatch(r"[a-z0-9_]{1,32}", item["command"]):
                raise bad_request("BOT_COMMAND_INVALID")
            if not 1 <= len(item["description"]) <= 256:
                raise bad_request("BOT_COMMAND_DESCRIPTION_INVALID")
        return True

    async def send_message(self, params: Json) -> Json:
        return self.post(params, text=shown_text(params))

    async def send_dice(self, params: Json) -> Json:
        emoji = params.get("emoji", "🎲")
        if emoji not in DICE:
            raise bad_request("invalid dice emoji specified")
        message = self.post(params)
        value = self.rolls.pop(0) if self.rolls else random.randint(1, DICE[emoji])
        return {**message, "dice": {"emoji": emoji, "value": value}}

    async def send_file(self, params: Json) -> Json:
        if utf16_length(params.get("caption", "")) > 1024:
            raise bad_request("message caption is too long")
        return self.post(params)

    async def act_in_chat(self, params: Json) -> bool:
        return bool(self.chat_of(params))

    async def answer_callback_query(self, params: Json) -> bool:
        if utf16_length(params.get("text", "")) > 200:
            raise bad_request("MESSAGE_TOO_LONG")
        if params.get("callback_query_id") not in self.open_queries:
            raise bad_request(
                "query is too old and response timeout expired or query ID is invalid"
            )
        self.open_queries.remove(params["callback_query_id"])
        return True


async def read_params(request: web.Request) -> Json:
    if request.content_type == "application/json":
        return dict(await request.json())
    params: Json = {}
    for name, value in (await request.post()).items():
        params[name] = value
        if isinstance(value, web.FileField):
            with value.file:
                params["file"] = (value.filename, value.file.read())
            del params[name]
        elif name not in TEXT_FIELDS:
            with suppress(ValueError):
                params[name] = json.loads(value)
    return params


@asynccontextmanager
async def open_simulator() -> AsyncIterator[Simulator]:
    simulator = Simulator()
    app = web.Application(client_max_size=50_000_000)
    app.router.add_post("/bot{token}/{method}", simulator.handle)
    async with listen(app, "127.0.0.1", 0) as port:
        simulator.url = f"http://127.0.0.1:{port}"
        try:
            yield simulator
        finally:
            await simulator.queue.close()
