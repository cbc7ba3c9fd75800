import pytest

from aiogram_keel.testing import CHANNEL_POST, GROUP, PHOTO

pytestmark = pytest.mark.needs("forwards")


async def test_a_channels_post_gives_its_id_whatever_it_holds(world):
    answer = await world.bob.send("by @carol", photo=PHOTO, forward_origin=CHANNEL_POST)
    assert answer.texts == ["That channel's id: -1001000000002"]


async def test_other_forwards_do_not(world):
    from_user = {"type": "user", "date": 1, "sender_user": world.alisa.user}
    assert "channel" not in (await world.bob.send("Hi", forward_origin=from_user)).text
    assert not await world.bob.send("News", GROUP, forward_origin=CHANNEL_POST)
