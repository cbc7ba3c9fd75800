from examples.reminders import router
from playground.conversation import Person
from playground.simulator import Refusal
from tests.helpers import rows


async def test_a_reminder_outlives_a_restart(start):
    world = await start(router)
    assert "Write it as" in (await world.bob.send("/remind soon")).text
    await world.bob.send("/remind 10m Take the <cake> out")
    await world.restart()
    assert not [text for text in world.bob.sees().texts if "⏰" in text]
    world.clock.advance(minutes=10)
    assert (await world.bob.wait_for("⏰")).text == "⏰ Take the <cake> out"


async def test_a_broadcast_skips_those_who_blocked_the_bot(start, database_url):
    world = await start(router, database_url=database_url)
    silent = Person(world, 5, "Ann")
    for person in (world.alisa, world.bob, silent):
        await person.send("/help")
    await world.alisa.block()
    world.telegram.fail("sendMessage", Refusal(403, "Forbidden"), chat_id=silent.id)
    assert "admins" in (await world.bob.send("/broadcast Spam")).text
    assert "Sending it to 3." in (await world.admin.send("/broadcast News")).text
    for person in (world.bob, world.admin):
        await person.wait_for("News")
    assert await rows(world, "SELECT id FROM users WHERE blocked ORDER BY id") == [(5,), (111,)]
