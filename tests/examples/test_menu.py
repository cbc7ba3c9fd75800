from examples.menu import router


async def test_pages_edit_their_message(start, mode):
    world = await start(router, mode=mode)
    await world.bob.send("/menu")
    assert world.bob.sees().keyboard == ["Catalogue", "Hide the menu"]
    first_page = (await world.bob.press("Catalogue")).messages[0]
    await world.bob.press("Next")
    await world.bob.press("Next", under=first_page)  # a double tap
    assert not any(call.refusal for call in world.telegram.calls)
    page = world.bob.sees().last
    assert (page.id, page.buttons) == (first_page.id, ["Back", "Next"])
    assert page.entities == [("bold", "Coffee (2/3)")] and world.ended("refused") == 0
    await world.bob.press("Hide the menu")
    assert world.bob.sees().keyboard == []


async def test_a_button_on_an_old_message_brings_the_page_anew(start):
    world = await start(router)
    await world.bob.send("Catalogue")
    world.clock.advance(days=3)
    assert (await world.bob.press("Next")).text.startswith("Coffee")
