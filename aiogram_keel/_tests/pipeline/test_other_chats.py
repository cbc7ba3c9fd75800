"""Guest and business chats, whose ids can be those of the bot's own chats with other people."""

import pytest
from aiogram import Router
from aiogram.types import ReplyKeyboardRemove

from aiogram_keel import DependExit, DependHandler, answer_long
from aiogram_keel.testing import GROUP
from tests.helpers import dropped, kept, router_for, tr


def on(kind, handler, **flags):
    (router := Router()).observers[kind].register(handler, flags=flags)
    return router


async def words():
    for word in ("**Hi**", " there"):
        yield word


@pytest.mark.parametrize("place", ["group", "private"])
@pytest.mark.parametrize("to", ["message", "chat"])
@pytest.mark.parametrize("is_streamed", [False, True])
async def test_a_guest_gets_its_query_answered(start, place, to, is_streamed):
    async def answer(message):
        content = words() if is_streamed else "**Hi** there"
        await answer_long(message if to == "message" else message.chat, content, markup="markdown")

    world = await start(on("guest_message", answer, long_operation="typing"))
    chat = GROUP if place == "group" else world.alisa.chat
    got = await world.bob.send_as_guest("Hello", chat)
    assert (got.guest_texts, [call.method for call in got.calls]) == (
        ["Hi there"],
        ["answerGuestQuery"],
    )
    assert world.alisa.sees(chat).messages == []


@pytest.mark.parametrize(
    "given", [{"content": "a " * 3000}, {"content": "a", "reply_markup": ReplyKeyboardRemove()}]
)
async def test_what_cannot_go_to_a_guest_is_an_error_and_an_apology(start, given):
    async def answer(message):
        await answer_long(message, **given)

    world = await start(on("guest_message", answer))
    got = await world.bob.send_as_guest("Hello", world.alisa.chat)
    assert (got.guest_texts, got.texts) == ([tr("apology")], [])
    assert "guest message" in (await kept(world))[0].details


@pytest.mark.parametrize("store", ["database", "redis"])
async def test_each_kind_of_chat_has_its_own_dialog(start, request, store):
    async def count(message, state):
        await state.update_data(n=(n := await state.get_value("n", 0) + 1))
        counts.append(n)

    counts, routers = (
        [],
        [on(kind, count) for kind in ("message", "guest_message", "business_message")],
    )
    shared = {"redis_url": request.getfixturevalue("redis").url} if store == "redis" else {}
    world = await start(*routers, **shared)
    for _ in range(2):
        await world.bob.send("a")
        await world.bob.send_as_guest("a", world.bob.chat)
        await world.bob.send_to_business(world.alisa, "a")
        await world.bob.send_to_business(world.admin, "a")
    assert counts == [1] * 4 + [2] * 4


async def test_a_business_bot_answers_there_and_not_its_own_echo(start, mode):
    async def answer(message):
        await answer_long(message.chat, words())

    world = await start(on("business_message", answer, long_operation="typing"), mode=mode)
    got = await world.bob.send_to_business(world.alisa, "Hello")
    assert all(call.params["business_connection_id"] for call in got.calls)
    assert ([each.text for each in got.shown], dropped(world)) == (["**Hi** there"], {"echo": 1})
    assert world.bob.sees().messages == []


async def test_a_guest_chat_does_not_wait_for_the_chat_with_its_id(start, telegram):
    async def hang(message):
        await world.until(lambda: telegram.made("answerGuestQuery"))

    async def answer(message):
        await answer_long(message, "here")

    world = await start(router_for(hang, in_order=True), on("guest_message", answer))
    telegram.push(world.alisa.message("/test"))
    assert (await world.bob.send_as_guest("Hello", world.alisa.chat)).guest_texts == ["here"]


async def test_a_guards_refusal_answers_the_guest(start):
    async def need_credit(message):
        return DependExit(message, text="No credits")

    (router := Router()).guest_message.register(lambda message: None, DependHandler(need_credit))
    world = await start(router)
    assert (await world.bob.send_as_guest("Hi", world.alisa.chat)).guest_texts == ["No credits"]
    assert world.alisa.sees().texts == []


async def test_no_other_name_for_a_guests_chat_reaches_another_person(start):
    async def answer(message):
        with pytest.raises(ValueError, match="another person"):
            await answer_long(message.chat.id, "for Bob")
        await answer_long(message.reply_to_message, "for Bob")

    (router := Router()).guest_message.register(answer)
    world = await start(router)
    replied = world.alisa.message("Translate me")["message"]
    message = world.bob.message("Hi", world.alisa.chat, reply_to_message=replied)["message"]
    got = await world.deliver({"guest_message": message | {"guest_query_id": "q"}})
    assert (got.guest_texts, world.alisa.sees().texts) == (["for Bob"], [])


async def test_a_business_connection_names_its_owner(start):
    async def answer(message, bot):
        connection = await bot.get_business_connection(message.business_connection_id)
        await message.answer(connection.user.first_name)

    (router := Router()).business_message.register(answer)
    world = await start(router)
    assert (await world.bob.send_to_business(world.alisa, "Hi")).texts == ["Alisa"]
