"""Draws handlers, payments, jobs and routes with a fault each, to compare with a plain session.

Then the code is mended, and all that was kept is retried under the same fault.
It is seeded. `make soak` runs it for ten minutes with new seeds.
"""

import asyncio
import itertools
import json
import os
import random
import signal
import sys
import time
from collections import Counter
from contextlib import suppress

import aiohttp
import pytest
from sqlalchemy import text

from aiogram_keel import Choice, Settings
from aiogram_keel._cli.failed import open_failures
from aiogram_keel._playground.simulator import flood_wait
from aiogram_keel._settings.model import validate
from aiogram_keel._storage.migrations import migrate
from aiogram_keel._tests.delivery.bank import BRISK
from aiogram_keel._tests.delivery.plans import on_a_plain_session, plain_engine, plans
from aiogram_keel._tests.delivery.programs import FUNCTION, Base
from aiogram_keel.testing import Refusal
from tests.helpers import for_any, hang_up, health_becomes, http, sample, text_update
from tests.servers import free_port

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")

# A call gives way before others count as jammed.
TIMES = BRISK | {"others_patience": 0.75, "jam_after": 1.5, "job_pauses": ()}
FAILURES = {
    "429": flood_wait(0),
    "429 and a deploy": flood_wait(3),  # short enough to be waited out with a lock
    "502": Refusal(502, "Bad Gateway"),
    "hang-up": hang_up,
}
# The errors that each fault may raise in a fork's code. A 429 is raised only with a lock held.
RAISES = {"429": "TelegramRetryAfter", "502": "BadGateway", "hang-up": "TelegramNetworkError"}


def update_for(plan, chat):
    update = text_update(chat, "/job" if plan["kind"] == "job" else "/run")
    if plan["kind"] == "payment":
        del update["message"]["text"]
        terms = sample("payment")["message"]["successful_payment"]
        update["message"]["successful_payment"] = terms | {"telegram_payment_charge_id": str(chat)}
    return update


class Rig:
    def __init__(self, spawn, telegram, folder, url, reference, mode):
        self.spawn, self.telegram, self.folder, self.reference = spawn, telegram, folder, reference
        self.engine, self.port, self.chats = plain_engine(url), free_port(), itertools.count(1)
        self.options = {
            "routers": ["aiogram_keel._tests.delivery.programs"],
            "times": TIMES,
            "STOP_TIMEOUT": "0",
        }
        self.options |= {"DATABASE_URL": url, "RATE_LIMIT": "off", "PORT": str(self.port)}
        if mode == "webhook":
            self.options["WEBHOOK_URL"] = f"http://127.0.0.1:{self.port}/hook"
        self.settings = validate(Settings, {"bot_token": telegram.token, "database_url": url})
        self.plan, self.struck, self.gifts, self.bot = None, set(), Counter(), None
        telegram.queue.time_scale = 0.01
        telegram._fault_for = self.fault_for

    def fault_for(self, call):
        params = call.params
        chat = int(params.get("chat_id") or params.get("user_id") or 0)
        words = params.get("text") or params.get("caption") or params.get("gift_id")
        failure = None
        if words == "fault" and chat not in self.struck:
            self.struck.add(chat)
            failure = FAILURES[self.plan["fault"]]
        if call.method == "sendGift" and getattr(failure, "code", 0) != 429:
            self.gifts[chat, words] += 1
        return failure

    async def restart(self, how=signal.SIGTERM):
        if self.bot:
            assert await self.bot.stop(how) in (0, -signal.SIGKILL), self.bot.output
        self.telegram.queue.webhook_set_at = 0
        self.bot = self.spawn(**self.options)

    async def column(self, query):
        async with self.engine.connect() as connection:
            return list(await connection.scalars(text(query)))

    def notes(self, chat, word):
        lines = (line.split() for line in (self.folder / "notes.txt").read_text().splitlines())
        return [line[2:] for line in lines if line[:2] == [str(chat), word]]

    async def ask_route(self, chat):
        with suppress(aiohttp.ClientError):
            await http("POST", f"http://127.0.0.1:{self.port}/run/{chat}")

    async def until_all_has_ended(self, requests=()):
        deploys = self.plan["fault"] == "429 and a deploy"
        busy = """SELECT 1 FROM bot_jobs WHERE name LIKE '%as_a_job'
            UNION ALL SELECT 1 FROM updates WHERE payload IS NOT NULL
            UNION ALL SELECT 1 FROM bot_failures WHERE asked > 0"""
        while True:
            is_over = not self.telegram.queue and all(each.done() for each in requests)
            is_over = is_over and not await self.column(busy)
            if deploys and not self.struck.isdisjoint(self.plan["chats"]):
                deploys = False
                await asyncio.sleep(0.1)
                await self.restart()
            elif self.bot.process.poll() is not None:
                await self.restart()
            elif is_over:
                return
            await asyncio.sleep(0.01)

    async def play(self, plan):
        chats = [next(self.chats) for _ in range(plan["copies"])]
        self.plan, requests = plan | {"chats": chats}, []
        (self.folder / "notes.txt").write_text("")
        await health_becomes(self.port, 200)
        for chat in chats:
            (self.folder / f"{chat}.plan").write_text(json.dumps(self.plan))
            self.telegram.chats[chat] = {"id": chat, "type": "private"}
            if plan["kind"] == "route":
                requests.append(asyncio.create_task(self.ask_route(chat)))
            else:
                self.telegram.push(update_for(plan, chat))
        await self.until_all_has_ended(requests)
        self.telegram.push(text_update(stranger := next(self.chats), "/write"))
        self.plan = self.plan | {"chats": []}
        await self.until_all_has_ended()
        assert await self.stored(stranger) == ("stranger",)
        return chats

    async def stored(self, chat):
        rows = await self.column(f"SELECT place FROM test_rows WHERE chat = {chat}")
        jobs = map(json.loads, await self.column("SELECT arguments FROM bot_jobs"))
        return tuple(sorted(rows + [job["place"] for job in jobs if job["chat"] == chat]))

    async def check(self, plan):
        chats, references = await self.in_time(self.play(plan)), {}
        for chat in chats:
            await self.judge(plan, chat, references)
            if plan["kind"] == "payment":
                await self.judge_payment(chat)
        async with open_failures(self.settings) as failures:
            if plan["kind"] in ("update", "payment"):
                await self.in_time(self.repair(plan, chats, failures))
            async with failures.kept.database.transaction() as db:
                await failures.drop(db, Choice())

    async def in_time(self, playing):
        try:
            async with asyncio.timeout(60):
                return await playing
        except BaseException as error:
            error.add_note(f"It did not end. {self.bot.output[-3000:]}")
            await self.restart(signal.SIGKILL)
            raise

    async def is_kept(self, chat):
        return bool(await self.column(f"SELECT 1 FROM bot_failures WHERE chat_id = {chat}"))

    async def credits(self, chat):
        """What a handler has stored or spent for this chat."""
        rows = [place for place in await self.stored(chat) if place != "middleware"]
        return len(rows) + sum(n for (to, _), n in self.gifts.items() if to == chat)

    async def judge_payment(self, chat):
        (outcome,) = await self.column(f"SELECT outcome FROM bot_payments WHERE sender_id = {chat}")
        has_state = await self.column(f"SELECT 1 FROM fsm WHERE key LIKE '%:{chat}:{chat}:%'")
        is_credited = outcome == "stored" and (has_state or await self.credits(chat))
        assert is_credited or await self.is_kept(chat), f"a payment has vanished as {outcome}"

    async def repair(self, plan, chats, failures):
        """The mended code credits once, after the fault. All is retried twice, with no force."""
        if not (chats := [chat for chat in chats if await self.is_kept(chat)]):
            return
        before = {chat: await self.credits(chat) for chat in chats}
        mended = {"steps": ["fault", "text"], "method": "sendMessage", "chats": chats}
        self.plan = plan | mended | dict.fromkeys(["middleware", "catches", "leaves_a_task"])
        self.struck.clear()
        (self.folder / f"{chats[0]}.mark").unlink(missing_ok=True)
        again = [chat for chat in chats if plan["comes_again"] and not before[chat]]
        for chat in chats:
            (self.folder / f"{chat}.plan").write_text(json.dumps(self.plan))
        for chat in again:
            self.telegram.push(update_for(plan, chat))
        for _ in range(2):
            await self.until_all_has_ended()
            async with failures.kept.database.transaction() as db:
                await failures.retry(db, Choice())
        await self.until_all_has_ended()
        for chat in chats:
            more = await self.credits(chat) - before[chat]
            assert more <= 1, "a retry has repeated a request that had succeeded"
            assert more or await self.is_kept(chat) or before[chat], "it is neither served nor kept"
            if plan["kind"] == "payment":
                assert not (more and before[chat]), "a payment is credited twice"
                await self.judge_payment(chat)

    async def judge(self, plan, chat, references):
        goes_away = plan["fault"] in ("stop", "kill", "429 and a deploy")
        starts, errors = len(self.notes(chat, "start")), self.notes(chat, "error")
        calls = Counter(place for (place,) in self.notes(chat, "call"))
        assert max([starts, *calls.values()]) <= 1 + goes_away, "it ran again without a cause"
        assert max([0, *(n for (to, _), n in self.gifts.items() if to == chat)]) <= 1, "two gifts"
        may_jam = plan["copies"] > 1 and "semaphore" in str(plan["steps"])
        for _, error in errors:
            assert error == RAISES.get(plan["fault"].split()[0]) or (may_jam and error == "Jammed")
        is_waited_out = plan["fault"] in ("429", "502") and plan["method"] == "sendMessage"
        assert not (errors and is_waited_out and plan["copies"] == 1), "it did not wait"

        allowed, may_wait = set(), plan["fault"] not in ("stop", "kill")
        ends = {place for place, _ in errors}
        for fails_at in ends | {None} if goes_away or not ends else ends:
            for commits_early in {False, may_wait}:
                if (key := (fails_at, commits_early)) not in references:
                    references[key] = await on_a_plain_session(self.reference, plan, *key)
                allowed.add(references[key].at_the_end)
                if goes_away and plan["copies"] > 1:  # the others were anywhere at that moment
                    allowed |= references[key].at_any_time
                elif goes_away and starts == 1 and not self.notes(chat, "through"):
                    allowed.add(references[key].at_the_fault)
        found = await self.stored(chat)
        if self.notes(chat, "left") and not goes_away:
            assert "left" in found, "the job of a task that the handler left is lost"
        assert tuple(place for place in found if place != "left") in allowed

        if self.notes(chat, "through") and plan["kind"] != "route" and not goes_away:
            states = await self.column(f"SELECT value FROM fsm WHERE key LIKE '%:{chat}:{chat}:%'")
            assert states == [place for (place,) in self.notes(chat, "state")[-1:]]


@pytest.mark.parametrize(
    ("mode", "database_url"), [("polling", "sqlite"), ("webhook", "postgres")], indirect=True
)
async def test_any_code_under_any_fault(request, spawn, telegram, tmp_path, mode, database_url):
    await migrate(database_url)
    other = f"sqlite:///{tmp_path}/plain.db"
    if mode == "webhook":
        other = request.getfixturevalue("postgres").create_database().replace("s:", "sql:", 1)
    rig = Rig(spawn, telegram, tmp_path, database_url, plain_engine(other), mode)
    try:
        for engine in (rig.engine, rig.reference):
            async with engine.begin() as connection:
                await connection.run_sync(Base.metadata.create_all)
                if engine.name == "postgresql":
                    await connection.exec_driver_sql(FUNCTION)
        await rig.restart()
        await for_any(plans(), rig.check, examples=40)
        until = time.monotonic() + 60 * float(os.environ.get("SOAK_MINUTES", 0))
        while time.monotonic() < until:
            await for_any(plans(), rig.check, examples=40, seed=random.getrandbits(32))
    finally:
        await rig.engine.dispose()
        await rig.reference.dispose()
