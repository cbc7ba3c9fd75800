import pytest

from aiogram_keel._playground.simulator import bad_request
from aiogram_keel.testing import CHANNEL_POST, PHOTO
from examples.feedback import router


async def test_a_message_goes_to_the_admin_and_the_reply_comes_back(start, mode):
    world = await start(router, mode=mode)
    await world.bob.send("It is broken")
    from_bob = world.admin.sees().last
    await world.alisa.send("It is lovely")
    await world.restart()
    await world.admin.reply("We will mend it", to=from_bob)
    assert world.admin.sees().texts[:2] == ["It is broken", "It is lovely"]
    assert world.bob.sees().texts == ["It is broken", "We will mend it"]
    await world.bob.block()
    assert "blocked" in (await world.admin.reply("Is it better?", to=from_bob)).text


async def test_an_album_stays_one_album(start):
    world = await start(router)
    await world.bob.send_album(3, "Look")
    await world.admin.wait_for("Look")
    album = world.admin.sees().messages
    assert [item.kind for item in album] == ["photo"] * 3
    assert len({item.json["media_group_id"] for item in album}) == 1


async def test_words_after_an_album_arrive_after_it(start, mode):
    world = await start(router, mode=mode)
    album = [world.bob.message(photo=PHOTO, media_group_id="1") for _ in range(2)]
    await world.deliver(*album, world.bob.message("See the two above"))
    assert [each.kind for each in world.admin.sees().messages] == ["photo", "photo", "text"]


@pytest.mark.parametrize("items", [1, 2])
async def test_the_admin_hears_of_a_reply_that_is_refused(start, items):
    world = await start(router)
    await world.bob.send("Help")
    more = {"photo": PHOTO, "reply_to_message": world.admin.sees().last.json}
    more |= {"media_group_id": "1"} if items > 1 else {}
    world.telegram.fail("copyMessages", bad_request("VOICE_MESSAGES_FORBIDDEN"))
    answer = await world.deliver(*(world.admin.message(**more) for _ in range(items)))
    assert answer.texts == ["Not delivered: Bad Request: VOICE_MESSAGES_FORBIDDEN"]


async def test_an_admin_who_replies_to_nobody_is_told(start):
    world = await start(router)
    assert "reply to their message" in (await world.admin.send("Thanks!")).text
    assert len((await world.admin.send_album(3)).texts) == 1


async def test_a_path_and_an_edit_arrive_from_either_side(start):
    world = await start(router)
    await world.bob.send("/var/log is full")
    await world.admin.reply("/etc/motd says so")
    await world.admin.edit("/etc/issue says so")
    await world.bob.edit("/var/log is empty")
    assert world.bob.sees().texts[1:] == [
        "/etc/motd says so",
        "A correction:",
        "/etc/issue says so",
    ]
    assert world.admin.sees().texts[-2:] == ["/var/log is empty", "Edited by Bob, id 777."]


async def test_the_admin_sees_who_has_forwarded_a_post(start):
    world = await start(router)
    await world.bob.send("News", forward_origin=CHANNEL_POST)
    assert world.admin.sees().texts == ["News", "Forwarded by Bob, id 777."]
    await world.admin.reply("Thanks")
    assert world.bob.sees().last.text == "Thanks"


async def test_a_forward_that_begins_with_a_command_is_relayed(start):
    world = await start(router)
    await world.bob.send("/start does nothing, they say", forward_origin=CHANNEL_POST)
    assert "/start does nothing, they say" in world.admin.sees().texts
