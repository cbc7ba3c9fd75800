"""The other tests mean something only if the simulator refuses what Telegram does."""

import asyncio
import json

import pytest

from tests.helpers import http, text_update
from tests.servers import free_port, until


async def call(telegram, method, **params):
    _, body = await http("POST", f"{telegram.url}/bot{telegram.token}/{method}", json=params)
    answer = json.loads(body)
    return answer["result"] if answer["ok"] else answer["description"]


@pytest.mark.parametrize(
    ("params", "words"),
    [
        ({"text": "a" * 4097}, "message is too long"),
        ({"text": " "}, "empty"),
        ({"text": "Ann <3", "parse_mode": "HTML"}, "can't parse entities"),
        ({"text": "<b>Ann", "parse_mode": "HTML"}, "can't parse entities"),
        ({"text": "Hi!", "parse_mode": "MarkdownV2"}, "can't parse entities"),
        ({"message_thread_id": 17}, "message thread not found"),
        ({"chat_id": 2}, "chat not found"),
        ({"reply_parameters": {"message_id": 9}}, "to be replied not found"),
        ({"reply_markup": {"inline_keyboard": [[{"callback_data": "я" * 33}]]}}, "BUTTON_DATA"),
    ],
)
async def test_bad_messages_are_refused(telegram, params, words):
    telegram.push(text_update(1, "Hi"))
    telegram.deleted.add(9)
    good = {"chat_id": 1, "text": f"<b>{'a' * 4096}</b>", "parse_mode": "HTML"}
    assert (await call(telegram, "sendMessage", **good))["text"] == "a" * 4096
    assert words in await call(telegram, "sendMessage", **{"chat_id": 1, "text": "Hi", **params})


async def test_offsets(telegram):
    async def ids(offset):
        return [update["update_id"] for update in await call(telegram, "getUpdates", offset=offset)]

    for _ in range(4):
        telegram.push(text_update(1, "Hi"))
    assert await ids(1001) == [1001, 1002, 1003]
    assert await ids(5000) == [1001, 1002, 1003]
    assert await ids(-2) == [1002, 1003]
    assert await ids(1004) == []


async def test_conflicts_and_the_limit_on_set_webhook(telegram):
    first = asyncio.create_task(call(telegram, "getUpdates", timeout=30))
    await until(lambda: telegram.queue.waiting_poll)
    second = asyncio.create_task(call(telegram, "getUpdates", timeout=30))
    assert "terminated by other getUpdates" in await first
    url = f"http://127.0.0.1:{free_port()}"
    results = await asyncio.gather(*(call(telegram, "setWebhook", url=url) for _ in range(2)))
    assert set(results) == {True, "Too Many Requests: retry after 1"}
    assert "terminated by setWebhook" in await second
    assert "webhook is active" in await call(telegram, "getUpdates")
