import pytest

from aiogram_keel.testing import GROUP
from tests.helpers import ru, tr

pytestmark = pytest.mark.needs("greetings")


async def test_each_gets_their_own_compliments_by_name(world):
    for person, key in ((world.alisa, "compliments-alisa"), (world.bob, "compliments-bob")):
        texts = (await world.deliver(*(person.message("Hi") for _ in range(20)))).texts
        assert len(set(texts)) > 1 and set(texts) <= set(tr(key).splitlines())
        assert all(person.name in text for text in texts)


async def test_in_russian(world):
    world.alisa.language = world.bob.language = world.stranger.language = "ru"
    assert "Алиса" in (await world.alisa.send("Привет")).text
    assert "Боб" in (await world.bob.send("Привет")).text
    assert (await world.stranger.send("Привет")).text == ru("stranger")


async def test_the_ids_are_settings(start):
    world = await start(alisa_id="5")
    assert "Alisa" in (await world.alisa.send("Hi")).text
    world.alisa.id = 111
    assert (await world.alisa.send("Hi")).text == tr("stranger")


async def test_only_private_text_is_greeted(world):
    assert not await world.alisa.send("Hi", GROUP)
    assert not await world.alisa.send(dice={"emoji": "🎲", "value": 6})
