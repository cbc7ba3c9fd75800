import re

import pytest

from aiogram_keel.testing import GROUP, PHOTO
from tests.helpers import sample

pytestmark = pytest.mark.needs("usernames")


@pytest.mark.parametrize("chat", [None, GROUP])
async def test_lists_each_once_in_order_without_the_bot(world, chat):
    update = world.bob.message("@Zed_1 @anna @zed_1 @Reference_Bot a@mail.org", chat)
    answer = await world.deliver(update)
    assert answer.texts == ["Thanks, Bob! You mentioned: @Zed_1, @anna"]
    reply = answer.calls[0].params["reply_parameters"]
    assert reply["message_id"] == update["message"]["message_id"]


async def test_the_bots_own_name_alone_is_no_mention(world):
    assert not await world.bob.send("@reference_bot hi", GROUP)


async def test_a_caption_comes_before_the_photo(world):
    answer = await world.bob.send("with @carol", photo=PHOTO)
    assert answer.texts == ["Thanks, Bob! You mentioned: @carol"]


async def test_a_mention_after_an_emoji(world):
    assert (await world.deliver(sample("mention-after-emoji"))).text.endswith(": @someone")


async def test_a_long_list_is_split_between_names(world):
    world.bob.name = "😀" * 128
    names = [f"@u{number:03}" for number in range(680)]
    answer = await world.bob.send(" ".join(names), GROUP)
    assert len(answer.texts) == 2
    assert re.findall(r"@\w+", answer.text) == names


@pytest.mark.parametrize("name", ["Ann <3 & co", "<b>*_[x](y)", "{ $name }", "Я" * 128])
async def test_a_name_is_shown_as_typed(world, name):
    world.bob.name = name
    assert (await world.bob.send("@carol")).text == f"Thanks, {name}! You mentioned: @carol"


async def test_the_reply_arrives_when_the_message_is_deleted(world):
    update = world.bob.message("@carol", GROUP)
    world.telegram.deleted.add(update["message"]["message_id"])
    assert "@carol" in (await world.deliver(update)).text


async def test_the_reply_stays_in_its_topic(world):
    answer = await world.bob.send("@carol", GROUP, is_topic_message=True, message_thread_id=7)
    assert answer.values("sendMessage", "message_thread_id") == [7]


async def test_edits_bots_and_automatic_forwards_get_silence(world):
    robot = {"id": 5, "is_bot": True, "first_name": "Robot"}
    assert not await world.bob.send("@carol", GROUP, **{"from": robot})
    assert not await world.bob.send("@carol", GROUP, is_automatic_forward=True, sender_chat=GROUP)
    world.telegram.queue.allowed = []  # as if it was queued before the bot chose its types
    assert not await world.deliver({"edited_message": world.bob.message("@carol")["message"]})
