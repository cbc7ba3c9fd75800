import pytest

from aiogram_keel.testing import GROUP, PHOTO

pytestmark = pytest.mark.needs("photos")
SIZE = "That photo is 1280 × 960 pixels."


@pytest.mark.parametrize("sizes", [PHOTO, PHOTO[::-1]])
async def test_the_largest_size_is_given(world, sizes):
    assert (await world.bob.send("Look", photo=sizes)).texts == [SIZE]


async def test_not_in_groups(world):
    assert not await world.bob.send(photo=PHOTO, chat=GROUP)


def album(world, album_id, *captions):
    return [world.bob.message(text, photo=PHOTO, media_group_id=album_id) for text in captions]


async def test_each_album_gets_one_answer(world):
    assert (await world.deliver(*album(world, "1", "", "Look", ""))).texts == [SIZE]
    assert (await world.deliver(*album(world, "2", "", "", ""))).texts == [SIZE]


@pytest.mark.needs("usernames")
async def test_a_mention_in_any_caption_is_still_listed(world):
    listed = "Thanks, Bob! You mentioned: @carol"
    assert (await world.deliver(*album(world, "1", "@carol", "", ""))).texts == [listed]
    assert (await world.deliver(*album(world, "2", "", "", "@carol"))).texts == [SIZE, listed]
