"""Telegram's queue of updates, and the two ways out of it: getUpdates and the webhook."""

import asyncio
import itertools
import re
import time
from collections import deque
from collections.abc import Awaitable, Callable, Collection
from contextlib import suppress

from aiogram.types import Update
from aiohttp import ClientError, ClientSession, ClientTimeout, TCPConnector
from yarl import URL

from ._links import link_problem
from ._params import read_reply
from ._refusals import Json, Refusal, bad_request, flood_wait

OTHER_POLLER = (
    "terminated by other getUpdates request; make sure that only one bot instance is running"
)
WEBHOOK_ACTIVE = (
    "can't use getUpdates method while webhook is active; "
    "use deleteWebhook to delete the webhook first"
)
_ONLY_ON_REQUEST = {"chat_member", "message_reaction", "message_reaction_count"}
_NOT_IN_A_REPLY = re.compile(r"(?i)get|(setWebhook|deleteWebhook|close|logOut)$")
_KINDS = Update.model_fields.keys() - {"update_id"}
_CAPACITY = 100_000


class UpdateQueue:
    def __init__(self, run_reply: Callable[[Json], Awaitable[None]]) -> None:
        self.run_reply = run_reply  # for a method in a webhook's response
        self.next_id = 1000
        self.pending: deque[Json] = deque()  # what has not been confirmed, when polling
        self.allowed: list[str] = []
        self.waiting_poll: asyncio.Future[str | None] | None = None
        self.last_poll = (0, 0.0)  # its offset, and when it began
        self.webhook: Json = {}
        self.webhook_set_at = 0.0
        self.last_error: Json = {}
        self.lanes: dict[str, deque[Json]] = {}  # what has not been delivered, under a webhook
        self.deliveries: set[asyncio.Task[None]] = set()
        self.connections = asyncio.Semaphore(40)
        self.backends: deque[str] = deque()  # stands in for a load balancer, if filled
        self.time_scale = 1.0  # tests shorten the pauses between deliveries
        self.client = ClientSession(timeout=ClientTimeout(60), connector=TCPConnector(limit=0))

    def __len__(self) -> int:
        return len(self.pending) + sum(map(len, self.lanes.values()))

    def holds(self, ids: Collection[int]) -> bool:
        everything = itertools.chain(self.pending, *self.lanes.values())
        return any(update["update_id"] in ids for update in everything)

    def wants(self, update: Json) -> bool:
        kinds = update.keys()
        return bool(kinds & self.allowed) if self.allowed else not kinds & _ONLY_ON_REQUEST

    def push(self, update: Json) -> Json | None:
        """Number and queue an update. One of a type that is not allowed is gone for good."""
        if not self.wants(update) or len(self.pending) >= _CAPACITY:
            return None
        update = {**update, "update_id": self.next_id}
        self.next_id += 1
        self.pending.append(update)
        self.end_poll()
        self.start_deliveries()
        return update

    def end_poll(self, conflict: str | None = None) -> None:
        if self.waiting_poll and not self.waiting_poll.done():
            self.waiting_poll.set_result(conflict)

    def allow(self, params: Json) -> None:
        """With no name that it knows, the default holds. [Client.cpp: get_allowed_update_types]"""
        names = params.get("allowed_updates")
        if isinstance(names, list) and all(isinstance(name, str) for name in names):
            self.allowed = [name for name in map(str.lower, names) if name in _KINDS]

    async def get_updates(self, params: Json) -> list[Json]:
        """[Client.cpp: process_get_updates_query, do_get_updates]"""
        if self.webhook:
            raise Refusal(409, f"Conflict: {WEBHOOK_ACTIVE}")
        self.allow(params)
        offset, timeout = params.get("offset", 0), min(params.get("timeout", 0), 50)
        limit = min(max(params.get("limit", 100), 1), 100)
        since_same = time.monotonic() - self.last_poll[1] if offset == self.last_poll[0] else 60
        self.last_poll = (offset, time.monotonic())
        limit = 1 if since_same < 0.5 else limit
        timeout = max(timeout, 3) if since_same < 3 else timeout
        while self.pending and (
            len(self.pending) > -offset
            if offset < 0
            else self.pending[0]["update_id"] < offset <= self.next_id + 10
        ):
            self.pending.popleft()
        if not self.pending and timeout:
            self.end_poll(OTHER_POLLER)
            self.waiting_poll = asyncio.get_running_loop().create_future()
            with suppress(TimeoutError):
                if conflict := await asyncio.wait_for(self.waiting_poll, timeout):
                    raise Refusal(409, f"Conflict: {conflict}")
        return list(itertools.islice(self.pending, limit))

    async def set_webhook(self, params: Json) -> bool:
        """Like a server run with --local, it takes http and any port.

        [Client.cpp: process_set_webhook_query, do_set_webhook, get_webhook_max_connections]
        """
        if not (url := params.get("url")):
            self.allow(params)
            return await self.delete_webhook(params)
        if time.monotonic() - self.webhook_set_at < 1:
            raise flood_wait(1)
        self.webhook_set_at = time.monotonic()
        wanted = params | {"max_connections": min(max(params.get("max_connections", 40), 1), 100)}
        names = ("url", "max_connections", "secret_token", "ip_address")
        is_same = all(wanted.get(name) == self.webhook.get(name) for name in names)
        if not is_same or params.get("drop_pending_updates") or "certificate" in params:
            self.end_poll("terminated by setWebhook request")
            await self.delete_webhook(params)  # so a rejected webhook leaves none
            check_webhook(url, params.get("secret_token", ""))
            self.connections = asyncio.Semaphore(wanted["max_connections"])
        self.webhook = wanted
        self.allow(params)
        self.start_deliveries()
        return True

    async def delete_webhook(self, params: Json) -> bool:
        self.webhook, self.last_error = {}, {}
        for task in self.deliveries:
            task.cancel()
        undelivered = sorted(itertools.chain(*self.lanes.values()), key=lambda u: u["update_id"])
        self.pending.extend(undelivered)
        self.lanes.clear()
        if params.get("drop_pending_updates"):
            self.pending.clear()
        return True

    async def get_webhook_info(self, _params: Json) -> Json:
        """[Client.cpp: JsonWebhookInfo]"""
        info = {"url": self.webhook.get("url", ""), "pending_update_count": len(self)}
        info["has_custom_certificate"] = "certificate" in self.webhook
        if self.webhook:
            info |= {"max_connections": self.webhook["max_connections"], "ip_address": "127.0.0.1"}
        return info | self.last_error | ({"allowed_updates": self.allowed} if self.allowed else {})

    def start_deliveries(self) -> None:
        while self.webhook and self.pending:
            update = self.pending.popleft()
            key = queue_key(update)
            if key not in self.lanes:
                self.lanes[key] = deque()
                task = asyncio.create_task(self.deliver_lane(key))
                self.deliveries.add(task)
                task.add_done_callback(self.deliveries.discard)
            self.lanes[key].append(update)

    async def deliver_lane(self, key: str) -> None:
        """One update at a time: one that fails blocks those behind it."""
        lane, failures = self.lanes[key], 0
        while lane:
            async with self.connections:
                pause = await self.post(lane[0], backoff=min(2**failures, 60) if failures else 0)
            if pause is None:
                lane.popleft()
                failures = 0
            else:
                failures += 1
                crowd = min(pause, len(self.lanes) / 500)  # a quick clock must not swamp the bot
                await asyncio.sleep(max(pause * self.time_scale, crowd))
        del self.lanes[key]

    async def post(self, update: Json, backoff: int) -> int | None:
        """Return None once delivered, or else the seconds until the next try.

        [WebhookActor.cpp: send_update, handle]
        """
        self.backends.rotate()
        url = self.backends[0] if self.backends else self.webhook["url"]
        secret, call = self.webhook.get("secret_token"), Json()
        headers = {"X-Telegram-Bot-Api-Secret-Token": secret} if secret else {}
        try:
            async with self.client.post(
                url, json=update, headers=headers, allow_redirects=False
            ) as reply:
                with suppress(ValueError, TypeError):  # only the status says whether it arrived
                    call = await read_reply(reply)
                await reply.read()
        except (ClientError, TimeoutError):
            problem = "Connection refused"
        else:
            if 200 <= reply.status < 300:
                if isinstance(name := call.get("method"), str) and not _NOT_IN_A_REPLY.match(name):
                    await self.run_reply(call)
                return None
            problem = f"Wrong response from the webhook: {reply.status} {reply.reason}"
            with suppress(ValueError):
                backoff = min(max(int(reply.headers.get("Retry-After", backoff)), 0), 3600)
        self.last_error = {"last_error_date": int(time.time()), "last_error_message": problem}
        return backoff

    async def close(self) -> None:
        await self.delete_webhook({})
        self.end_poll()
        await asyncio.gather(*self.deliveries, return_exceptions=True)
        await self.client.close()


def check_webhook(url: str, secret: str) -> None:
    if link_problem(url) not in (None, "Wrong HTTP URL"):  # its host needs no dot
        raise bad_request("invalid webhook URL specified")
    if not re.fullmatch(r"[A-Za-z0-9_-]*", secret):
        raise bad_request("secret token contains unallowed characters")
    if URL(url).host not in ("127.0.0.1", "localhost"):
        raise bad_request("bad webhook: the simulator delivers to loopback only")


def queue_key(update: Json) -> str:
    """Updates with the same key are delivered one after another. [Client.cpp: add_update]"""
    match update:
        case {"my_chat_member": {"chat": {"id": chat}}}:
            return f"the bot in {chat}"
        case {"chat_member": {"new_chat_member": {"user": {"id": user}}}}:
            return f"member {user}"
        case {"chat_join_request": {"from": {"id": user}}}:
            return f"member {user}"
        case {"shipping_query": {"from": {"id": user}}}:
            return f"pre_checkout_query {user}"
        case {"callback_query": {"from": {"id": user}}}:
            return f"user {user}"
        case {"message": {"chat": {"id": chat}}} | {"edited_message": {"chat": {"id": chat}}}:
            return f"chat {chat}"
    for kind, event in update.items():
        match event:
            case {"from": {"id": owner}} | {"chat": {"id": owner}}:
                return f"{kind} {owner}"
    return "other"
