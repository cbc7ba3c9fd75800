import os


async def test_a_purchase(world):
    assert (await world.bob.send("/buy")).text.startswith("Charged")
    assert (await world.bob.send("/start")).text.startswith("Hello")
    await world.restart()
    assert (await world.bob.send("Bob")).messages[0].buttons == ["Tea"]


async def test_any_bot_talks_to_the_simulator_at_the_real_time(world):
    assert (await world.bob.send("/late")).text == "False"
    assert "PORT" not in os.environ
