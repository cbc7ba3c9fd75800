import pytest
from aiogram.types import BotCommand

from examples import shop
from examples.preferences import router
from tests.helpers import router_for, ru, tr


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
    assert (await world.bob.send("/alarm")).text == ru("alarm-usage")
    assert (await world.alisa.send("/alarm")).text == tr("alarm-usage")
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


async def test_no_payment_waits_for_a_menu(start, telegram):
    world = await start(router, shop.router)
    await world.bob.send("/language")
    await world.bob.press("ru")
    await world.bob.ask_inline("mug")
    await world.bob.choose("Mug cake")
    await world.restart()
    paid = await world.bob.pay()
    scopes = [call.params["scope"] for call in paid.calls if call.method == "setMyCommands"]
    assert "answerPreCheckoutQuery" in paid.methods
    assert world.bob.id not in [scope.get("chat_id") for scope in scopes]


@pytest.mark.needs("start")
async def test_an_own_menu_keeps_commands_set_by_hand(start):
    async def test(message, bot):
        await bot.set_my_commands([BotCommand(command="test", description="By hand")])

    world = await start(router, router_for(test))
    await world.bob.send("/test")
    await world.restart()
    await world.bob.send("/language")
    await world.bob.press("ru")
    menus = {key: [each["command"] for each in v] for key, v in world.telegram.menus.items()}
    assert any("test" in v and "alarm" in v for v in menus.values())
    assert "test" in menus[f"chat{world.bob.id}", ""]
