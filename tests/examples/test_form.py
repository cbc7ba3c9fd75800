from aiogram_keel._playground.simulator import bad_request
from aiogram_keel.testing import FORUM
from examples import shop
from examples.form import router
from tests.helpers import kept, rows


async def test_the_form_outlives_a_restart(start, mode):
    world = await start(router, mode=mode)
    await world.bob.send("/form")
    await world.bob.send("Bob <3")
    await world.restart()
    assert "number" in (await world.bob.send("old enough")).text
    assert "words" in (await world.bob.send_photo()).text
    await world.bob.send("41")
    assert (await world.bob.send("Oslo")).text == "Thanks! Bob <3, 41, from Oslo."
    assert await world.bob.fsm().get_state() is None


async def test_cancel_forgets_the_answers(start):
    world = await start(router)
    await world.bob.send("/form")
    await world.bob.send("Bob")
    assert (await world.bob.send("/cancel")).text == "Cancelled."
    assert await world.bob.fsm().get_data() == {}
    assert "nothing to cancel" in (await world.bob.send("/cancel")).text


async def test_it_reminds_once_and_then_gives_up(start):
    world = await start(router)
    await world.bob.send("/form")
    assert "your name" in (await world.clock.advance(minutes=30)).text
    await world.bob.send("Bob")
    reminder, end = (await world.clock.advance(days=1)).texts
    assert "How old" in reminder and "closed" in end
    assert await world.bob.fsm().get_state() is None


async def test_a_payment_in_the_middle_is_stored_and_an_album_gets_one_answer(start):
    world = await start(router, shop.router)
    await world.bob.send("/form")
    assert len((await world.bob.send_album(3)).texts) == 1
    await world.bob.ask_inline("mug")
    await world.bob.choose("Mug cake")
    assert "Microwave" in (await world.bob.pay()).text
    assert not await world.bob.repeat_payment()
    assert (await rows(world, "SELECT stars FROM orders"), await kept(world)) == ([(150,)], [])


async def test_it_ends_though_its_topic_is_closed(start):
    world = await start(router)
    world.allow_errors("TelegramBadRequest")
    await world.bob.send("/form", await world.bob.create_topic("Tea", FORUM))
    for _ in range(2):
        world.telegram.fail("sendMessage", bad_request("TOPIC_CLOSED"))
    await world.clock.advance(days=1)
    assert await world.bob.fsm(FORUM).get_state() is None


async def test_a_photo_is_not_silence(start):
    world = await start(router)
    await world.bob.send("/form")
    await world.clock.advance(minutes=69)
    assert "words" in (await world.bob.send_photo()).text
    assert (await world.clock.advance(minutes=2)).texts == []
