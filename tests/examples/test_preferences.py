from examples.preferences import router
from tests.helpers import ru, tr


def menu_of(world, person, code=""):
    return [each["description"] for each in world.telegram.menus[f"chat{person.id}", code]]


async def test_replies_the_menu_and_a_job_follow_a_persons_choices(start, mode):
    world = await start(router, mode=mode)
    assert (await world.bob.send("/timezone asia/tokyo")).text == tr(
        "timezone-chosen", time="21:00"
    )
    await world.bob.send("/alarm 9:00")
    await world.bob.send("/language")
    assert (await world.bob.press("ru")).notice == ru("language-chosen")
    assert ru("command-alarm") in menu_of(world, world.bob)
    await world.restart()
    assert ru("help-title") in (await world.bob.send("/help")).text
    assert tr("help-title") in (await world.alisa.send("/help")).text
    assert not (await world.clock.advance(hours=11)).texts
    assert (await world.clock.advance(hours=2)).text == ru("alarm-rings", time="09:00")


async def test_an_admins_menu_follows_too_even_after_a_deploy(start):
    world = await start(router)
    await world.admin.send("/language")
    await world.admin.press("ru")
    await world.restart()
    await world.admin.send("/help")
    assert ru("command-failed") in menu_of(world, world.admin, "en")


async def test_a_bad_zone_or_time_gets_the_usage(start):
    world = await start(router)
    assert (await world.bob.send("/timezone ../Mars")).text == tr("timezone-usage")
    assert (await world.bob.send("/alarm 25:00")).text == tr("alarm-usage")
