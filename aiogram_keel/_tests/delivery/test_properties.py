"""Seeded Hypothesis tests."""

import asyncio
import itertools
import json

import pytest
from hypothesis import strategies as st

from aiogram_keel.testing import Refusal
from tests.helpers import delivered, echo, for_any, http, text_update


@pytest.mark.slow
async def test_any_mix_of_chats_failures_and_restarts_keeps_order_and_loses_nothing(
    start, telegram, mode, quick
):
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
