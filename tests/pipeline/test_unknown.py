import pytest

from aiogram_keel.testing import GROUP
from tests.helpers import tr

pytestmark = pytest.mark.needs("unknown")


@pytest.mark.parametrize("text", ["/teleport", "/teleport@reference_bot @carol", "/help,"])
async def test_an_unknown_command_points_to_help_in_private_only(world, text):
    assert (await world.alisa.send(text)).texts == [tr("unknown-command")]
    assert not await world.alisa.send(text, GROUP)


@pytest.mark.parametrize("chat", [None, GROUP])
async def test_another_bots_command_gets_silence(world, chat):
    assert not await world.alisa.send("/start@other_bot @carol", chat)


async def test_private_commands_are_silent_in_groups(world):
    for command in ("/ban 5", "/stats"):
        assert not await world.admin.send(command, GROUP)


async def test_any_other_button_is_answered(world):
    answer = await world.alisa.press("from an older version")
    assert [call.method for call in answer.calls] == ["answerCallbackQuery"]
    assert not answer.alert
