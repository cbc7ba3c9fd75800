from examples.form import router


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
