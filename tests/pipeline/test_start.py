import pytest

from aiogram_keel._playground.simulator import bad_request
from aiogram_keel.testing import CHANNEL, GROUP, Refusal
from tests.helpers import echo, ru, tr

pytestmark = pytest.mark.needs("start")


@pytest.mark.parametrize("command", ["/start", "/help", "/HELP", "/Start@Reference_Bot ref"])
async def test_help_gives_the_id_in_plain_digits(world, command):
    assert (await world.stranger.send(command)).text.endswith("Your id: 5000000001")


async def test_a_channel_gets_its_own_id(world):
    answer = await world.bob.send("/help", GROUP, sender_chat=CHANNEL)
    assert answer.text.endswith("Your id: -1001000000002")


async def test_help_lists_admin_commands_only_for_an_admin_in_private(world):
    assert "/ban" in (await world.admin.send("/help")).text
    assert "/ban" not in (await world.admin.send("/help", GROUP)).text
    assert "/ban" not in (await world.bob.send("/help")).text


@pytest.mark.parametrize(("code", "expected"), [("ru", ru), ("en-GB", tr), ("xx", ru), (None, ru)])
async def test_language_is_the_users_or_else_the_default(start, code, expected):
    world = await start(default_language="ru")
    world.alisa.language = code
    assert expected("help-title") in (await world.alisa.send("/start")).text


async def test_the_menu_is_set_for_each_audience_and_language(world):
    menus = {
        (call.params["scope"]["type"], call.params.get("language_code")): call.params["commands"]
        for call in world.telegram.made("setMyCommands")
        if call.result
    }
    for scope in ("all_private_chats", "all_group_chats", "chat"):
        for code, texts in ((None, tr), ("en", tr), ("ru", ru)):
            assert {"command": "help", "description": texts("command-help")} in menus[scope, code]


@pytest.mark.parametrize("failure", [bad_request("chat not found"), Refusal(500, "Oops")])
async def test_the_bot_runs_without_a_menu(start, telegram, quick, logs, failure):
    telegram.fail("setMyCommands", failure)
    world = await start(echo())
    assert (await world.alisa.send("/test")).text == "echo"
    assert "menu was not set" in logs.text
