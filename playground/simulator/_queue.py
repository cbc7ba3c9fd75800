"""Telegram's queue of updates, and the two ways out of it: getUpdates and the webhook."""

import asyncio
import itertools
import json
import re
import time
from collections import deque
from collections.abc import Awaitable, Callable, Collection
from contextlib import suppress

from aiohttp import ClientError, ClientSession, ClientTimeout, TCPConnector
from yarl import URL

from playground.simulator._refusals import Json, Refusal, bad_request, flood_wait

OTHER_POLLER = (
    "terminated by other getUpdates request; make sure that only one bot instance is running"
)
WEBHOOK_ACTIVE = (
    "can't use getUpdates method while webhook is active; "
    "use deleteWebhook to delete the webhook first"
)
_ONLY_ON_REQUEST = {"chat_member", "message_reaction", "message_reaction_count"}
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

    def push(self, update: Json) -> Json | None:
        """Number and queue an update. One of a type that is not allowed is gone for good."""
        wanted = (
            update.keys() & self.allowed if self.allowed else not update.keys() & _ONLY_ON_REQUEST
        )
        if not wanted or len(self.pending) >= _CAPACITY:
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

    async def get_updates(self, params: Json) -> list[Json]:
        if self.webhook:
            raise Refusal(409, f"Conflict: {WEBHOOK_ACTIVE}")
        self.allowed = params.get("allowed_updates", self.allowed)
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
        if time.monotonic() - self.webhook_set_at < 1:
            raise flood_wait(1)
        self.webhook_set_at = time.monotonic()
        self.allowed = params.get("allowed_updates", self.allowed)
        if not params.get("url"):
            return await self.delete_webhook(params)
        if params == self.webhook and not params.get("drop_pending_updates"):
            return True
        await self.delete_webhook(params)  # so a rejected webhook leaves none
        if not re.fullmatch(r"[A-Za-z0-9_-]{0,256}", params.get("secret_token", "")):
            raise bad_request("secret token contains unallowed characters")
        if URL(params.get("url", "")).host not in ("127.0.0.1", "localhost"):
            raise bad_request("bad webhook: the simulator delivers to loopback only")
        self.webhook = params
        self.connections = asyncio.Semaphore(params.get("max_connections", 40))
        self.end_poll("terminated by setWebhook request")
        self.start_deliveries()
        return True

    async def delete_webhook(self, params: Json) -> bool:
        self.webhook = {}
        for task in self.deliveries:
            task.cancel()
        undelivered = sorted(itertools.chain(*self.lanes.values()), key=lambda u: u["update_id"])
        self.pending.extend(undelivered)
        self.lanes.clear()
        if params.get("drop_pending_updates"):
            self.pending.clear()
        return True

    async def get_webhook_info(self, _params: Json) -> Json:
        state = {"url": self.webhook.get("url", ""), "pending_update_count": len(self)}
        return {**state, "has_custom_certificate": False, **self.last_error}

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
        """Return None once delivered, or else the seconds until the next try."""
        self.backends.rotate()
        url = self.backends[0] if self.backends else self.webhook["url"]
        headers = {"X-Telegram-Bot-Api-Secret-Token": self.webhook.get("secret_token", "")}
        try:
            async with self.client.post(
                url, json=update, headers=headers, allow_redirects=False
            ) as reply:
                body = await reply.read()
        except (ClientError, TimeoutError):
            problem = "Connection refused"
        else:
            if 200 <= reply.status < 300:
                if reply.content_type == "application/json" and "method" in json.loads(body):
                    await self.run_reply(json.loads(body))
                return None
            problem = f"Wrong response from the webhook: {reply.status} {reply.reason}"
            backoff = int(reply.headers.get("Retry-After", backoff))
        self.last_error = {"last_error_date": int(time.time()), "last_error_message": problem}
        return backoff

    async def close(self) -> None:
        await self.delete_webhook({})
        self.end_poll()
        await asyncio.gather(*self.deliveries, return_exceptions=True)
        await self.client.close()


def queue_key(update: Json) -> str:
    match update:
        case {"callback_query": {"from": {"id": user}}}:
            return f"user {user}"
        case {"message": {"chat": {"id": chat}}} | {"edited_message": {"chat": {"id": chat}}}:
            return f"chat {chat}"
    for kind, event in update.items():
        match event:
            case {"from": {"id": owner}} | {"chat": {"id": owner}}:
                return f"{kind} {owner}"
    return "other"
