import asyncio
import itertools

import pytest
from aiogram.client.telegram import TelegramAPIServer
from aiogram.exceptions import TelegramAPIError
from aiogram.methods import (
    DeleteForumTopic,
    EditForumTopic,
    LeaveChat,
    RemoveBusinessAccountProfilePhoto,
    RemoveMyProfilePhoto,
    SetChatDescription,
    StopPoll,
    UnpinChatMessage,
)
from aiogram.types import BufferedInputFile
from aiohttp import web

from aiogram_keel._delivery.api import methods
from aiogram_keel._delivery.api.requests import method_classes
from aiogram_keel._delivery.calls.retries import pause_after
from aiogram_keel._playground.simulator import bad_request, flood_wait
from aiogram_keel.testing import GROUP, Refusal
from tests.helpers import echo, hang_up, router_for
from tests.servers import free_port


def not_http(request):
    request.transport.write(b"this is not HTTP\r\n\r\n")
    return web.Response()


PASSING = {
    "500": Refusal(500, "Internal Server Error"),
    "HTML 502": lambda _: web.Response(status=502, text="<html>Bad Gateway</html>"),
    "no description": lambda _: web.json_response({"ok": False}, status=503),
    "not UTF-8": lambda _: web.Response(status=502, body=b"\xff\xfe\xfa"),
    "a captive portal": lambda _: web.Response(text="<html>Log in</html>"),
    "a dropped connection": hang_up,
    "not HTTP": not_http,
}
REFUSALS = {
    "403": Refusal(403, "Forbidden: bot was blocked by the user"),
    "400": bad_request("TOPIC_CLOSED"),
    "413": lambda _: web.Response(status=413, text="<html>"),
    "sent, but unreadable": lambda _: web.json_response({"ok": True, "result": {"text": "words"}}),
}


def counted(runs):
    async def handler(message):
        runs.append(message)
        await message.reply("words")

    return router_for(handler)


@pytest.mark.parametrize("fault", PASSING)
async def test_a_passing_fault_is_retried_without_running_the_handler_again(start, quick, fault):
    runs = []
    world = await start(counted(runs))
    world.telegram.fail("sendMessage", PASSING[fault], times=5)
    assert ((await world.alisa.send("/test")).texts, len(runs)) == (["words"], 1)


@pytest.mark.parametrize("fault", REFUSALS)
async def test_a_refusal_is_tried_once_and_logged_in_a_line(start, mode, logs, fault):
    world = await start(counted([]), mode=mode)
    world.telegram.fail("sendMessage", REFUSALS[fault])
    await world.alisa.send("/test")
    assert (len(world.telegram.made("sendMessage")), world.ended("refused")) == (1, 1)
    (line,) = [line for line in logs.text.splitlines() if "WARNING" in line or "ERROR" in line]
    assert "Update 1000" in line and "words" not in logs.text and "Traceback" not in logs.text


CALLS = {
    "sendMessage": lambda message: message.answer("words"),
    "sendPhoto": lambda message: message.answer_photo("https://example.org/a.png"),
    "sendDocument": lambda message: message.answer_document(BufferedInputFile(b"a", "a.txt")),
    "sendGift": lambda message: message.bot.send_gift("1", user_id=message.chat.id),
    "deleteMessage": lambda message: message.delete(),
}


@pytest.mark.parametrize(
    ("fault", "repeated"),
    [
        (flood_wait(0), {*CALLS}),
        (Refusal(502, "Bad Gateway"), {*CALLS} - {"sendGift"}),
        (Refusal(504, "Gateway Timeout"), {"sendMessage", "deleteMessage"}),
        (hang_up, {"sendMessage", "deleteMessage"}),
    ],
    ids=["429", "502", "504", "hang-up"],
)
async def test_a_call_is_repeated_only_where_that_is_safe(start, telegram, quick, fault, repeated):
    async def handler(message, command):
        try:
            await CALLS[command.args](message)
        except TelegramAPIError:
            raised.add(command.args)

    raised, world = set(), await start(router_for(handler))
    for name in CALLS:
        telegram.fail(name, fault, times=1)
        await world.bob.send(f"/test {name}")
    assert {name: len(telegram.made(name)) - 1 for name in CALLS} == {
        name: name in repeated for name in CALLS
    }
    assert raised == CALLS.keys() - repeated


async def test_any_call_is_repeated_if_it_got_no_connection(start, telegram, quick, logs):
    async def handler(message, bot):
        real, bot.session.api = bot.session.api, TelegramAPIServer.from_base(nowhere)
        sending = asyncio.create_task(CALLS["sendGift"](message))
        await world.until(lambda: "sendGift again" in logs.text)
        bot.session.api = real
        await sending

    nowhere, world = f"http://127.0.0.1:{free_port()}", await start(router_for(handler))
    assert (await world.bob.send("/test")).methods == ["sendGift"]


def test_each_of_aiograms_methods_is_classed_once():
    known = sorted(kind.__api_method__ for kind in method_classes().values())
    classed = sorted([*methods.HARMLESS, *methods.MESSAGES, *methods.ONCE])
    assert known == classed, "Add the new method to one list in transport/_engine/api/methods.py"


async def test_a_flood_wait_is_sat_out_in_full(start):
    runs = []
    world = await start(counted(runs))
    world.telegram.fail("sendMessage", flood_wait(1), times=2)
    assert ((await world.alisa.send("/test")).texts, len(runs)) == (["words"], 1)
    times = [call.at for call in world.telegram.made("sendMessage")]
    assert [later - earlier > 0.95 for earlier, later in itertools.pairwise(times)] == [True] * 2


def test_pauses_start_at_half_a_second_and_stop_at_five():
    assert [pause_after(OSError(), n) for n in (0, 1, 2, 3, 4, 9999)] == [0.5, 1, 2, 4, 5, 5]


async def test_a_send_follows_an_upgraded_group_without_its_old_reply_target(start):
    world = await start(counted([]))
    await world.bob.send("Hi", GROUP)
    world.telegram.upgraded[-4000] = GROUP["id"]
    (call,) = (await world.alisa.send("/test", {"id": -4000, "type": "group"})).calls
    assert call.params["chat_id"] == GROUP["id"] and "reply_parameters" not in call.params


async def test_it_goes_through_a_proxy_that_comes_up_late(start, quick, logs):
    port, requests = free_port(), []

    async def pipe(reader, writer):
        while data := await reader.read(65536):
            writer.write(data)
        writer.close()

    async def tunnel(reader, writer):
        requests.append(await reader.readuntil(b"\r\n\r\n"))
        upstream = await asyncio.open_connection("127.0.0.1", world.telegram.url.rpartition(":")[2])
        writer.write(b"HTTP/1.1 200 OK\r\n\r\n")
        await asyncio.gather(pipe(reader, upstream[1]), pipe(upstream[0], writer))

    world = await start(echo(), proxy_url=f"http://127.0.0.1:{port}", wait=False)
    await world.until(lambda: "Waiting to start" in logs.text)
    async with await asyncio.start_server(tunnel, "127.0.0.1", port):
        assert (await world.alisa.send("/test")).text == "echo"
        await world.stop()
    assert requests[0].startswith(b"CONNECT 127.0.0.1:")


@pytest.mark.parametrize(
    ("call", "refusal"),
    [
        (SetChatDescription(chat_id=-1), "Bad Request: chat description is not modified"),
        (StopPoll(chat_id=-1, message_id=1), "Bad Request: poll has already been closed"),
        (EditForumTopic(chat_id=-1, message_thread_id=2), "Bad Request: TOPIC_NOT_MODIFIED"),
        (DeleteForumTopic(chat_id=-1, message_thread_id=2), "Bad Request: TOPIC_ID_INVALID"),
        (LeaveChat(chat_id=-1), "Forbidden: bot is not a member of the supergroup chat"),
    ],
)
async def test_a_repeat_that_was_already_done_ends_no_handler(
    start, telegram, quick, call, refusal
):
    async def handler(message, bot):
        result = await bot(call)
        await message.answer(f"{type(result).__name__} {hasattr(result, 'options')}")

    world = await start(router_for(handler))
    telegram.fail(call.__api_method__, hang_up, times=1)
    telegram.fail(call.__api_method__, Refusal(403 if "Forbidden" in refusal else 400, refusal))
    assert (await world.bob.send("/test")).text == f"{call.__returning__.__name__} False"
    assert not (await world.bob.send("/test")).texts  # a first try gets its error


@pytest.mark.parametrize(
    "call",
    [
        UnpinChatMessage(chat_id=-1),
        RemoveBusinessAccountProfilePhoto(business_connection_id="a"),
        RemoveMyProfilePhoto(),
    ],
)
async def test_a_call_that_would_remove_one_more_is_made_once(start, telegram, quick, call):
    async def handler(message, bot):
        await bot(call)

    world = await start(router_for(handler))
    telegram.fail(call.__api_method__, hang_up, times=1)
    await world.bob.send("/test")
    assert (len(telegram.made(call.__api_method__)), world.ended("given_up")) == (1, 1)
