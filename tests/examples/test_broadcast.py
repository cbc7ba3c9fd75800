import asyncio

from aiogram_keel.testing import Person, Refusal
from examples.broadcast import router
from tests.helpers import router_for, rows

LINK = {"type": "text_link", "offset": 15, "length": 4, "url": "https://example.org/"}


async def test_it_outlives_a_restart_marks_who_has_blocked_and_reports(start, database_url):
    world = await start(router, database_url=database_url)
    people = [Person(world, number, "Ann") for number in range(1, 13)]
    await world.deliver(*(person.message("/help") for person in people))
    await people[0].block()
    world.telegram.fail("sendMessage", Refusal(403, "Forbidden"), chat_id=2)
    assert "admins" in (await people[2].send("/broadcast Spam")).text
    await world.admin.send("/broadcast <News>")
    await world.restart()
    assert "11 sent, 2 blocked, 0 failed" in (await world.admin.wait_for("is over")).text
    assert [person.sees().texts.count("<News>") for person in people] == [0, 0, *[1] * 10]
    assert await rows(world, "SELECT id FROM users WHERE blocked ORDER BY id") == [(1,), (2,)]


async def test_links_and_photos_arrive(start):
    world = await start(router)
    await world.bob.send("/help")
    command = {"type": "bot_command", "offset": 0, "length": 10}
    await world.admin.send("/broadcast See this", entities=[command, LINK])
    assert (await world.bob.wait_for("See this")).entities == [("text_link", "this")]
    await world.admin.send_photo("/broadcast Our cat")
    photo = await world.bob.wait_for("Our cat")
    assert (photo.kind, photo.text) == ("photo", "Our cat")
    await world.admin.send_photo("/broadcast")
    await world.clock.advance(seconds=5)
    assert world.bob.sees().last.id != photo.id and world.bob.sees().last.text == ""


async def test_a_hundred_newcomers_are_in_their_handlers_at_once(start):
    async def handler(message):
        await asyncio.wait_for(everyone.wait(), 30)
        await message.answer("together")

    everyone, world = asyncio.Barrier(100), await start(router, router_for(handler))
    answer = await world.deliver(*(Person(world, n, "Ann").message("/test") for n in range(1, 101)))
    assert answer.texts == ["together"] * 100
    assert await rows(world, "SELECT count(*) FROM users") == [(100,)]
