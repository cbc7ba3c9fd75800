from examples.reminders import router


async def test_a_reminder_outlives_a_restart(start):
    world = await start(router)
    assert "Write it as" in (await world.bob.send("/remind soon")).text
    await world.bob.send("/remind 10m Take the <cake> out")
    await world.restart()
    assert not await world.clock.advance(minutes=9)
    assert (await world.clock.advance(minutes=1)).texts == ["⏰ Take the <cake> out"]


async def test_the_digest_comes_once_each_morning(start):
    world = await start(router)
    await world.restart()
    await world.clock.advance(days=2)
    assert [text.split()[-1] for text in world.admin.sees().texts] == ["Tuesday.", "Wednesday."]
