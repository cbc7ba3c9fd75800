import pytest

from examples.moderator import router
from playground.conversation import GROUP, NotPossible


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
