"""The simulator's HTTP side: it reads calls, records them, and fails those that a test names."""

import asyncio
import math
import re
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any, get_args

from aiogram.types import Message
from aiohttp import web

from ..._delivery.api.requests import method_classes
from ..._delivery.http.servers import listen
from ._floods import Floods
from ._limits import check_call
from ._methods import load_methods
from ._methods.sending import post
from ._model import Telegram, calls_cause, name_the_bot
from ._params import read_params
from ._queue import UpdateQueue
from ._refusals import Json, Refusal, bad_request
from ._stand_ins import stand_in

TOKEN = "42:simulated-token-that-Telegram-never-issued"
CAUSE = "simulated_cause"  # a parameter that only a bot under the playground's trace adds
MAX_UPLOAD = 50_000_000  # bytes
MAX_CALLS = 50_000  # past this, the older half is forgotten
MAX_UPLOADED = 100_000_000  # bytes of uploads that the record of calls keeps
_IS_LIMITED = re.compile(r"(?i)(send|copy|forward|edit)(?!ChatAction|.*Draft)")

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
    # What made the call, if that is known: the `id` of an update, or a job's or a route's negative
    # one with its `kind` and `name`; the `offset` of the bot's clock; and whether it `is_progress`.
    cause: Json = field(default_factory=dict)


@dataclass
class Fault:
    method: str
    failure: Failure
    times: float
    chat_id: int | None


class Simulator(Telegram):
    def __init__(self) -> None:
        name_the_bot()
        super().__init__()
        self.url = ""
        self.token = TOKEN
        self.flood_limits = False
        self._floods = Floods()
        self.queue = UpdateQueue(self.run_reply)
        self.calls: list[Call] = []
        self.forgotten = 0  # how many calls came before those
        self.on_call: Callable[[Call], None] = self.record  # hears each call as it ends
        self.on_start: Callable[[Call], None] = lambda _call: None
        self.faults: list[Fault] = []
        self.latency: Callable[[Call], float] = lambda _call: 0
        self.not_modelled: set[str] = set()  # the methods that got a stand-in result
        self._uploads: list[tuple[Call, int]] = []
        self.methods: dict[str, Callable[[Json], Awaitable[Any]]] = {
            name: partial(function, self) for name, function in load_methods().items()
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
            known = method_classes().get((name := request.match_info["method"]).lower())
            name = str(known.__api_method__) if known else name  # Telegram ignores the case
            call = Call(name, await read_params(request.clone(client_max_size=MAX_UPLOAD)))
        except web.HTTPRequestEntityTooLarge:
            return web.json_response(Refusal(413, "Request Entity Too Large").body(), status=413)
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
        call.cause = call.params.pop(CAUSE, None) or {}
        query_id = next((v for name, v in call.params.items() if name.endswith("_query_id")), None)
        if "id" not in call.cause and isinstance(query_id, str) and query_id in self.causes:
            call.cause["id"] = self.causes[query_id]
        calls_cause.set(call.cause.get("id"))
        self.on_start(call)
        failure = self._fault_for(call)
        try:
            if not failure:
                if seconds := self.latency(call):
                    await asyncio.sleep(seconds)
                if (
                    self.flood_limits
                    and _IS_LIMITED.match(call.method)
                    and "chat_id" in call.params
                ):
                    self._floods.admit(call.params["chat_id"], self.now())
                check_call(call.method, call.params)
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
        message = post(self, call.params, **content)
        self.note(message)["not_modelled"] = known.__api_method__
        return message


def add_api_routes(app: web.Application, simulator: Simulator) -> None:
    app.router.add_get("/file/bot{token}/files/{file_id}", simulator._download)
    app.router.add_route("*", "/bot{token}/{method}", simulator.handle)


@asynccontextmanager
async def open_simulator() -> AsyncIterator[Simulator]:
    simulator = Simulator()
    app = web.Application()
    add_api_routes(app, simulator)
    async with listen(app, "127.0.0.1", 0) as port:
        simulator.url = f"http://127.0.0.1:{port}"
        try:
            yield simulator
        finally:
            await simulator.queue.close()
