"""The simulator's HTTP side: it reads calls, records them, and fails those that a test names."""

import asyncio
import json
import math
import re
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any, get_args

from aiogram.types import Message
from aiohttp import web

from playground.simulator._chats import BOT
from playground.simulator._editing import Editing
from playground.simulator._files import KINDS
from playground.simulator._members import Members
from playground.simulator._queries import Queries
from playground.simulator._queue import UpdateQueue
from playground.simulator._refusals import Json, Refusal, bad_request
from playground.simulator._stand_ins import stand_in
from transport._requests import method_classes
from transport.servers import listen

TOKEN = "42:simulated-token-that-Telegram-never-issued"
MAX_CALLS = 50_000  # past this, the older half is forgotten
MAX_UPLOADED = 100_000_000  # bytes of uploads that the record of calls keeps

Failure = Refusal | Callable[[web.Request], web.StreamResponse]


@dataclass
class Call:
    method: str
    params: Json
    in_response: bool = False
    result: Any = None  # None unless it succeeded
    at: float = field(default_factory=time.monotonic)
    refusal: str | None = None
    modelled: bool = True


@dataclass
class Fault:
    method: str
    failure: Failure
    times: float
    chat_id: int | None


class Simulator(Editing, Queries, Members):
    def __init__(self) -> None:
        super().__init__()
        self.url = ""
        self.token = TOKEN
        self.privacy_mode = False
        self.queue = UpdateQueue(self.run_reply)
        self.calls: list[Call] = []
        self.forgotten = 0  # how many calls came before those
        self.on_call: Callable[[Call], None] = self.record  # hears each call as it ends
        self.faults: list[Fault] = []
        self.latency: Callable[[Call], float] = lambda _call: 0
        self.not_modelled: set[str] = set()  # the methods that got a stand-in result
        self.menus: dict[tuple[str, str], list[Json]] = {}  # by scope and language
        self._uploads: list[tuple[Call, int]] = []
        self.methods: dict[str, Callable[[Json], Awaitable[Any]]] = {
            "getme": self.get_me,
            "getupdates": self.queue.get_updates,
            "setwebhook": self.queue.set_webhook,
            "deletewebhook": self.queue.delete_webhook,
            "getwebhookinfo": self.queue.get_webhook_info,
            "setmycommands": self.set_my_commands,
            "getmycommands": self._get_my_commands,
            "deletemycommands": self.set_my_commands,
            "sendmessage": self.send_message,
            "senddice": self.send_dice,
            **{f"send{k.replace('_', '')}": partial(self.send_file, kind=k) for k in KINDS},
            "sendmediagroup": self.send_media_group,
            "sendlocation": self.send_location,
            "sendcontact": self.send_contact,
            "sendpoll": self.send_poll,
            "sendchataction": self.act_in_chat,
            "copymessage": self.copy_message,
            "copymessages": partial(self.pass_on_messages, forward=False),
            "forwardmessage": self.forward_message,
            "forwardmessages": partial(self.pass_on_messages, forward=True),
            "editmessagetext": self.edit_text,
            "editmessagecaption": self.edit_caption,
            "editmessagemedia": self.edit_media,
            "editmessagereplymarkup": self.edit_markup,
            "deletemessage": self.delete_message,
            "deletemessages": self.delete_messages,
            "pinchatmessage": self.pin,
            "unpinchatmessage": self.unpin,
            "unpinallchatmessages": self.unpin_all,
            "setmessagereaction": self.react,
            "getfile": self.files.get_file,
            "getchat": self.get_chat,
            "getchatmember": self.get_member,
            "getchatmembercount": self.count_members,
            "getchatadministrators": self.get_administrators,
            "getuserprofilephotos": self.get_profile_photos,
            "restrictchatmember": self.restrict,
            "banchatmember": self.ban,
            "unbanchatmember": self.unban,
            "approvechatjoinrequest": partial(self.answer_join_request, approve=True),
            "declinechatjoinrequest": partial(self.answer_join_request, approve=False),
            "leavechat": self.leave,
            "answercallbackquery": self.answer_callback_query,
            "answerinlinequery": self.answer_inline_query,
            "answerprecheckoutquery": self.answer_checkout,
            "answershippingquery": self.answer_checkout,
            "sendinvoice": self.send_invoice,
            "createinvoicelink": self.create_invoice_link,
            "refundstarpayment": self.refund,
        }

    def fail(
        self, method: str, failure: Failure, times: float = math.inf, chat_id: int | None = None
    ) -> None:
        """Answer `method`, or every method for "*", with a refusal or a response of your own."""
        self.faults.append(Fault(method, failure, times, chat_id))

    def made(self, method: str) -> list[Call]:
        return [call for call in self.calls if call.method == method]

    def record(self, call: Call) -> None:
        self.calls.append(call)
        if len(self.calls) > MAX_CALLS:
            del self.calls[: MAX_CALLS // 2]
            self.forgotten += MAX_CALLS // 2
        if uploads := call.params.pop("uploads", None):
            self._uploads.append((call, sum(len(content) for _, content in uploads.values())))
            while sum(size for _, size in self._uploads) > MAX_UPLOADED:
                params = self._uploads.pop(0)[0].params
                params["file"] = (params["file"][0], b"")

    async def handle(self, request: web.Request) -> web.StreamResponse:
        if request.match_info["token"] != self.token:
            return web.json_response(Refusal(401, "Unauthorized").body(), status=401)
        try:
            call = Call(request.match_info["method"], await read_params(request))
        except (ValueError, TypeError, ConnectionError):  # the client can leave in mid-upload
            return web.json_response(bad_request("can't parse the request").body(), status=400)
        failure = await self.run(call)
        if isinstance(failure, Refusal):
            return web.json_response(failure.body(), status=failure.code)
        return (
            failure(request) if failure else web.json_response({"ok": True, "result": call.result})
        )

    async def _download(self, request: web.Request) -> web.StreamResponse:
        if isinstance(failure := self._fault_for(Call("download", {})), Refusal):
            return web.Response(status=failure.code)
        file = self.files.by_id.get(request.match_info["file_id"])
        if not file or request.match_info["token"] != self.token:
            return web.json_response(Refusal(404, "Not Found").body(), status=404)
        return web.Response(body=file.content)

    async def run_reply(self, params: Json) -> None:
        await self.run(Call(params.pop("method"), params, in_response=True))  # nobody hears how

    def _fault_for(self, call: Call) -> Failure | None:
        for fault in self.faults:
            in_chat = fault.chat_id in (None, call.params.get("chat_id"))
            if fault.times > 0 and fault.method in ("*", call.method) and in_chat:
                fault.times -= 1
                return fault.failure
        return None

    async def run(self, call: Call) -> Failure | None:
        failure = self._fault_for(call)
        try:
            if not failure:
                if seconds := self.latency(call):
                    await asyncio.sleep(seconds)
                method = self.methods.get(call.method.lower())
                call.result = await method(call.params) if method else self._stand_in(call)
        except Refusal as refusal:
            failure = refusal
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            # A 500 would be waited out for ever, so say what happened at once.
            failure = bad_request(f"the simulator cannot read this call ({error!r})")
        finally:
            call.refusal = failure.description if isinstance(failure, Refusal) else None
            self.on_call(call)
        return failure

    def _stand_in(self, call: Call) -> Any:
        if not (known := method_classes().get(call.method.lower())):
            raise Refusal(404, "Not Found: method not found")
        call.modelled = False
        self.not_modelled.add(known.__api_method__)
        returning = known.__returning__
        if Message not in (returning, *get_args(returning)) or "chat_id" not in call.params:
            return stand_in(returning, call.params)
        if returning is not Message and "message_id" in call.params:
            return self.find_message(call.params, "edit")
        # sendVenue gives a message with a `venue`, and so on.
        name = re.sub("[A-Z]", lambda m: f"_{m[0].lower()}", known.__api_method__).partition("_")[2]
        field = Message.model_fields.get(name)
        content = {name: stand_in(field.annotation, call.params, name)} if field else {}
        message = self.post(call.params, **content)
        self.note(message)["not_modelled"] = known.__api_method__
        return message

    async def get_me(self, _params: Json) -> Json:
        return {**BOT, "can_read_all_group_messages": not self.privacy_mode}

    async def set_my_commands(self, params: Json) -> bool:
        for item in params.get("commands", []):
            if not re.fullmatch(r"/?[a-z0-9_]{1,32}", item["command"]):
                raise bad_request("BOT_COMMAND_INVALID")
            if not 1 <= len(item["description"]) <= 256:
                raise bad_request("BOT_COMMAND_DESCRIPTION_INVALID")
        self.menus[_menu_key(params)] = [
            item | {"command": item["command"].lstrip("/")} for item in params.get("commands", [])
        ]
        return True

    async def _get_my_commands(self, params: Json) -> list[Json]:
        return self.menus.get(_menu_key(params), [])


def _menu_key(params: Json) -> tuple[str, str]:
    scope = params.get("scope", {"type": "default"})
    return f"{scope['type']}{scope.get('chat_id', '')}", params.get("language_code", "")


@cache
def _text_fields(method: str) -> set[str]:
    """In a form or a query string, these come as they are. Every other field is JSON."""
    known = method_classes().get(method.lower())
    fields = known.model_fields.items() if known else ()
    kinds = {name: (field.annotation, *get_args(field.annotation)) for name, field in fields}
    return {"text", "caption"} | {n for n, each in kinds.items() if str in each and int not in each}


async def read_params(request: web.Request) -> Json:
    """The last upload is under `file` as its name and content, and all are under `uploads`."""
    is_json = request.content_type == "application/json" and request.can_read_body
    params: Json = dict(await request.json()) if is_json else {}
    form = {} if is_json else await request.post()
    for name, value in (*request.query.items(), *form.items()):
        if isinstance(value, web.FileField):
            with value.file:
                params["file"] = (value.filename, value.file.read())
            params.setdefault("uploads", {})[name] = params["file"]
            continue
        params[name] = value
        if name not in _text_fields(request.match_info.get("method", "")):
            with suppress(ValueError):
                params[name] = json.loads(value)
    for name in ("chat_id", "from_chat_id", "user_id", "message_id"):
        if isinstance(params.get(name), str) and re.fullmatch(r"-?\d{1,19}", params[name]):
            params[name] = int(params[name])
    return params


@asynccontextmanager
async def open_simulator() -> AsyncIterator[Simulator]:
    simulator = Simulator()
    app = web.Application(client_max_size=50_000_000)
    app.router.add_get("/file/bot{token}/files/{file_id}", simulator._download)
    app.router.add_route("*", "/bot{token}/{method}", simulator.handle)
    async with listen(app, "127.0.0.1", 0) as port:
        simulator.url = f"http://127.0.0.1:{port}"
        try:
            yield simulator
        finally:
            await simulator.queue.close()
