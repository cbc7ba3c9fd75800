"""Seeded: draws handlers from small steps and faults, and checks the delivery rules on each."""

import asyncio
import itertools
import os
import signal
import sys
from dataclasses import dataclass, field

import pytest
from hypothesis import strategies as st

from playground.simulator import Refusal, flood_wait
from storage.migrations import migrate
from tests.delivery.bank import BRISK
from tests.helpers import env_for, for_any, sql, text_update, tr
from tests.servers import until

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")

STEPS = ["write", "write", "write", "commit", "send", "ten", "call", "sleep", "429", "502"]
ENDINGS = ["kill", "stop", "stop-in-wait", "outage", "raise"]
REFUSALS = {"429": flood_wait(0), "502": Refusal(502, "Bad Gateway")}
REFUSALS["stop-in-wait"] = flood_wait(3600)
PART = st.tuples(st.lists(st.sampled_from(STEPS), max_size=4), st.sampled_from([*ENDINGS, "call"]))
PROGRAMS = st.lists(PART, min_size=1, max_size=2).map(
    lambda parts: [step for steps, last in parts for step in (*steps, last)]
)


@dataclass
class Outcome:
    notes: list = field(default_factory=list)
    sent: list = field(default_factory=list)
    stored: list = field(default_factory=list)


def by_the_rules(program, is_sqlite):
    """What docs/deployment.md says must happen. Each fault strikes once."""
    expected, struck = Outcome(), set()
    while True:
        expected.notes.append("start")
        unsaved, messages, marked = [], 0, False
        for place, step in enumerate(program):
            strikes = place not in struck and step in (*ENDINGS, *REFUSALS)
            struck.add(place)
            texts = [f"{step} {place}"] * (step in ("send", *REFUSALS))
            texts += [f"ten {place} {number}" for number in range(10) if step == "ten"]
            reaches_ten = messages < 10 <= messages + len(texts) and not marked
            messages += len(texts)
            waits = strikes and step in REFUSALS
            if step == "commit" or waits or (reaches_ten and is_sqlite):
                marked, expected.stored, unsaved = (
                    marked or bool(unsaved),
                    expected.stored + unsaved,
                    [],
                )
            marked |= reaches_ten
            unsaved += [place] * (step == "write")
            expected.notes += [f"call {place}"] * (step == "call")
            is_cut_short = strikes and step in ENDINGS
            expected.sent += texts if marked or not is_cut_short else []
            if step == "raise" or (is_cut_short and marked):
                expected.sent.append(tr("apology" if step == "raise" else "interrupted"))
                return expected
            if is_cut_short:
                break
        else:
            return Outcome(expected.notes, [*expected.sent, "done"], expected.stored + unsaved)


@pytest.mark.parametrize(
    ("mode", "database_url"), [("polling", "sqlite"), ("webhook", "postgres")], indirect=True
)
async def test_any_handler_under_any_fault(spawn, telegram, tmp_path, mode, database_url):
    await migrate(database_url)
    await sql(database_url, "CREATE TABLE test_writes (chat INT, place INT)")
    options = {"routers": ["tests.delivery.programs"], "tune": BRISK, "STOP_TIMEOUT": "0"}
    options |= {"DATABASE_URL": database_url, "RATE_LIMIT": "off", **env_for(mode)}
    bots, chats, refused = [spawn(**options)], itertools.count(1), set()
    telegram.queue.time_scale = 0.01

    def refuse_once(call):
        key = call.params.get("chat_id"), call.params.get("text", "")
        if (step := key[1].partition(" ")[0]) in REFUSALS and key not in refused:
            refused.add(key)
            raise REFUSALS[step]

    telegram.latency = refuse_once

    async def check(program):
        chat = next(chats)
        telegram.push(text_update(chat, f"/run {' '.join(program)}"))

        def sent():
            calls = [call for call in telegram.made("sendMessage") if call.result]
            return [call.params["text"] for call in calls if call.params["chat_id"] == chat]

        def is_over():
            return not {"done", tr("apology"), tr("interrupted")}.isdisjoint(sent())

        def must_restart():
            return bots[-1].process.poll() is not None or "Retry in 3600" in bots[-1].output

        while await until(lambda: is_over() or must_restart(), 30) or not is_over():
            assert await bots[-1].stop() in (0, -signal.SIGKILL), bots[-1].output
            telegram.queue.webhook_set_at = 0
            bots.append(spawn(**options))
        unfinished = "SELECT * FROM updates WHERE payload IS NOT NULL"
        await until(lambda: not telegram.queue)
        async with asyncio.timeout(30):  # or the next kill could repeat this one's last message
            while await sql(database_url, unfinished):
                await asyncio.sleep(0.02)
        notes = [line.partition(" ") for line in (tmp_path / "notes.txt").read_text().splitlines()]
        rows = await sql(database_url, f"SELECT place FROM test_writes WHERE chat = {chat}")
        found = Outcome(
            [n[2] for n in notes if n[0] == str(chat)], sent(), sorted(r[0] for r in rows)
        )
        assert found == by_the_rules(program, database_url.startswith("sqlite")), program

    await for_any(PROGRAMS, check, examples=int(os.environ.get("EXAMPLES", 25)))
