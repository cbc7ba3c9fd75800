"""Seeded Hypothesis tests. It drives from a thread, and each example runs on the test's loop."""

import asyncio
import csv
import io
import itertools
import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from playground.conversation import GROUP, Person
from playground.simulator import Refusal
from tests.helpers import delivered, echo, http, text_update
from transport import processor


async def for_any(strategy, check, examples):
    loop = asyncio.get_running_loop()

    @settings(max_examples=examples)
    @given(strategy)
    def run(value):
        asyncio.run_coroutine_threadsafe(check(value), loop).result()

    await asyncio.to_thread(run)


async def test_any_mix_of_chats_failures_and_restarts_keeps_order_and_loses_nothing(
    start, telegram, mode, quick, monkeypatch
):
    monkeypatch.setattr(processor, "MAX_FAILURES", 1000)
    numbers = itertools.count()
    telegram.latency = lambda call: call.params.get("chat_id", 0) % 3 * 0.01
    telegram.queue.time_scale = 0.005
    worlds = [await start(echo(), mode=mode, rate_limit="off")]
    chat = st.integers(1, 4)
    sends = st.tuples(st.just("send"), chat, st.integers(1, 5))
    others = st.tuples(
        st.sampled_from(["sendMessage", "getUpdates", "restart"]), chat, st.integers(1, 8)
    )

    async def check(steps):
        telegram.calls.clear()
        sent = []
        for action, chat_id, count in steps:
            if action == "send":
                for number in itertools.islice(numbers, count):
                    sent.append(f"{chat_id} {number}")
                    telegram.push(text_update(chat_id, f"/test {sent[-1]}"))
            elif action == "restart":
                await worlds[-1].stop()
                telegram.queue.webhook_set_at = 0
                worlds.append(await start(echo(), mode=mode, rate_limit="off"))
            else:
                only_in = chat_id if action == "sendMessage" else None
                telegram.fail(action, Refusal(502, "Bad Gateway"), count, only_in)
            await asyncio.sleep(0.01)
        await worlds[-1].until(lambda: set(delivered(telegram)) >= set(sent), seconds=30)
        by_chat = lambda text: text[0]  # noqa: E731
        assert sorted(delivered(telegram), key=by_chat) == sorted(sent, key=by_chat)

    await for_any(st.lists(sends | others, min_size=4, max_size=10), check, examples=15)


KEYS = st.sampled_from(
    ["chat", "id", "from", "text", "type", "date", "entities", "message", "data"]
)
JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(st.characters(), max_size=8),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(KEYS, inner, max_size=4),
    max_leaves=8,
)
NEARLY_RIGHT = st.fixed_dictionaries(
    {
        "update_id": st.integers(0, 2**64),
        "message": st.dictionaries(KEYS, JSON, max_size=1).map(
            text_update(1, "/test")["message"].__or__
        ),
    }
)


async def test_any_json_to_the_webhook_gets_a_stated_status(start, telegram):
    world = await start(echo(), mode="webhook", rate_limit="off")
    headers = {"X-Telegram-Bot-Api-Secret-Token": world.settings.secret_token}

    async def check(value):
        status, _ = await http(
            "POST", world.settings.webhook_url, data=json.dumps(value), headers=headers
        )
        assert status == (200 if isinstance(value, dict) else 400)

    odd_ids = st.fixed_dictionaries({"update_id": JSON, "callback_query": JSON})
    await for_any(JSON | odd_ids | NEARLY_RIGHT, check, examples=300)
    assert (await world.alisa.send("/test")).text == "echo"


@pytest.mark.needs("usernames", "group_games", "checkin", "report")
async def test_any_name_comes_back_as_typed(start, database_url):
    world = await start(rate_limit="off", database_url=database_url)
    ids = itertools.count(1000)

    async def check(name):
        person = Person(world, next(ids), name)
        group = {**GROUP, "id": -person.id}
        assert f"Thanks, {name}! " in (await person.send("@carol")).text
        await world.deliver(person.message("/dice", group), person.button("confirm"))
        assert f"1. {name} — " in (await person.send("/top", group)).text
        report = (await world.admin.send("/report")).document.decode("utf-8-sig")
        cells = {row[0]: row[1] for row in csv.reader(io.StringIO(report, newline=""))}
        assert cells[str(person.id)].replace("'", "") == name.replace("'", "")

    letters = st.characters(codec="utf-8", exclude_characters="\0") | st.sampled_from('<>&*_{}$=;"')
    await for_any(st.text(letters, min_size=1, max_size=128), check, examples=30)
