import pytest

from aiogram_keel._playground.simulator import bad_request, flood_wait
from aiogram_keel.testing import CHANNEL, FORUM, GROUP, PHOTO, NotPossible
from examples.moderator import router
from tests.helpers import kept, rows


async def test_banned_words_go_however_many_and_even_if_edited_in(start, mode):
    world = await start(router, mode=mode)
    await world.deliver(*(world.bob.message("Best CASINO!", GROUP) for _ in range(25)))
    await world.bob.send("Hello", GROUP)
    await world.alisa.send("Hi", GROUP)
    await world.bob.edit("Hello, jackpot", GROUP)
    assert world.bob.sees(GROUP).texts == ["Hi"]


async def test_a_newcomer_is_muted_until_they_press_the_button(start, mode):
    world = await start(router, mode=mode)
    assert "Welcome, Stranger!" in (await world.stranger.join()).text
    assert "newcomer" in (await world.bob.press("I am human", GROUP)).notice
    with pytest.raises(NotPossible, match="muted"):
        await world.stranger.send("Hello", GROUP)
    await world.stranger.press("I am human", GROUP)
    await world.stranger.send("Hello", GROUP)
    assert world.bob.sees(GROUP).texts == ["Hello"]


async def test_only_the_chats_admins_can_mute_and_it_lasts_an_hour(start):
    world = await start(router)
    await world.bob.send("Rude words", GROUP)
    rude = world.bob.sees(GROUP).last
    assert not await world.alisa.reply("/mute", to=rude)
    world.set_rights(world.alisa)
    assert (await world.alisa.reply("/mute", to=rude)).text == "Bob is muted for an hour."
    await world.bob.leave()
    assert not await world.bob.join()
    with pytest.raises(NotPossible, match="muted"):
        await world.bob.send("Let me speak", GROUP)
    world.clock.advance(minutes=61)
    await world.bob.send("Sorry", GROUP)


@pytest.mark.parametrize("silently", [False, True])
async def test_a_newcomer_is_greeted_once_and_again_after_leaving(start, mode, silently):
    world = await start(router, mode=mode)
    world.clock.advance(days=5)  # a Saturday, which must not stop the button
    assert len((await world.stranger.join(silently=silently)).texts) == 1
    await world.stranger.leave()
    assert len((await world.stranger.join(silently=silently)).texts) == 1
    (greeting,) = [each for each in world.bob.sees(GROUP).messages if each.buttons]
    assert "can write" in (await world.stranger.press("I am human", GROUP)).notice
    assert "not muted" in (await world.stranger.press("I am human", GROUP, greeting)).notice
    await world.stranger.send("Hello", GROUP)


async def test_a_press_after_three_days_frees_and_forgets(start):
    world = await start(router)
    await world.stranger.join()
    world.clock.advance(days=3)
    await world.stranger.press("I am human", GROUP)
    await world.stranger.send("Hello", GROUP)
    assert not any(each.buttons for each in world.bob.sees(GROUP).messages)
    assert await rows(world, "SELECT * FROM newcomers") == []


@pytest.mark.parametrize("place", [0, 1, 2])
async def test_a_banned_word_takes_its_whole_album(start, place):
    world, album = await start(router), {"photo": PHOTO, "media_group_id": f"spam {place}"}
    await world.deliver(
        *(world.bob.message("casino" * (n == place), GROUP, **album) for n in range(3))
    )
    assert world.bob.sees(GROUP).messages == []


async def test_nobody_is_muted_if_the_greeting_is_refused(start):
    world = await start(router)
    world.telegram.fail("sendMessage", bad_request("TOPIC_CLOSED"))
    assert "restrictChatMember" not in (await world.stranger.join()).methods


async def test_the_button_does_not_lift_an_admins_mute(start):
    world = await start(router)
    await world.stranger.join()
    (joined,) = [m for m in world.bob.sees(GROUP).messages if m.kind == "service"]
    await world.admin.reply("/mute", to=joined)
    assert "admin" in (await world.stranger.press("I am human", GROUP)).notice
    with pytest.raises(NotPossible, match="muted"):
        await world.stranger.send("Hello", GROUP)


async def test_mute_spares_a_topics_creator_and_the_user_behind_channels(start):
    world = await start(router)
    topic = await world.bob.create_topic("Tea", FORUM)
    assert (await world.admin.send("/mute", topic)).methods == ["sendMessage"]
    await world.bob.send("Spam", GROUP, as_chat=CHANNEL)
    assert "channel" in (await world.admin.reply("/mute", to=world.bob.sees(GROUP).last)).text
    assert not world.telegram.made("restrictChatMember")


async def test_a_raid_is_deleted_while_the_greeting_waits(start, telegram, mode):
    world = await start(router, mode=mode, stop_timeout="0")
    telegram.fail("sendMessage", flood_wait(600))
    telegram.push(world.stranger.message(chat=GROUP, new_chat_members=[world.stranger.user]))
    await world.stranger.send("https://example.org", GROUP)
    await world.deliver(*(world.bob.message("casino", GROUP) for _ in range(30)))
    await world.bob.send("Hello", GROUP)
    assert world.bob.sees(GROUP).texts == ["Hello"]


async def test_without_the_right_to_mute_nobody_is_left_as_a_newcomer(start):
    world = await start(router)
    world.set_rights(can_restrict_members=False)
    pair = [world.alisa.user, world.bob.user]
    world.allow_errors("TelegramBadRequest")
    await world.deliver(world.admin.message(chat=GROUP, new_chat_members=pair))
    assert len(await kept(world)) == 1
    await world.bob.send("Hello", GROUP)
    assert world.bob.sees(GROUP).texts == ["Hello"]


async def test_a_press_before_the_mute_lands_still_frees(start, telegram):
    world = await start(router)
    telegram.fail("restrictChatMember", flood_wait(1), times=1)
    telegram.push(world.stranger.message(chat=GROUP, new_chat_members=[world.stranger.user]))
    await world.until(lambda: telegram.made("restrictChatMember"))
    telegram.push(world.stranger.button(f"human:{world.stranger.id}", GROUP))
    await world.until(lambda: world.ended() >= 2)
    await world.stranger.send("Hello", GROUP)
    assert "Hello" in world.bob.sees(GROUP).texts
