from aiogram.exceptions import TelegramForbiddenError

from aiogram_keel.testing import Refusal
from examples.shop import RECIPES, STOCK, router
from tests.helpers import rows


async def test_search_and_pay(start, mode, database_url):
    world = await start(router, mode=mode, database_url=database_url)
    assert (await world.bob.ask_inline("%")).results == []
    assert (await world.bob.ask_inline("TEA")).results == ["Black tea", "Green tea"]
    await world.bob.choose("Green tea")
    assert RECIPES["green-tea"] in (await world.bob.pay()).text
    assert await rows(world, "SELECT user_id, stars FROM orders") == [(world.bob.id, 25)]


async def test_a_payment_is_stored_once_even_if_the_thanks_cannot_be_sent(start, quick):
    world = await start(router)
    await world.bob.ask_inline("mug")
    await world.bob.choose("Mug cake")
    world.telegram.fail("sendMessage", Refusal(502, "Bad Gateway"), times=3)
    world.telegram.fail("sendMessage", Refusal(403, "Forbidden: bot was blocked by the user"))
    with world.expect_error(TelegramForbiddenError):
        assert (await world.bob.pay()).texts == []
    assert await rows(world, "SELECT product_code FROM orders") == [("mug",)]


async def test_an_old_price_is_refused_at_the_checkout(start):
    world = await start(router)
    await world.bob.ask_inline("mug")
    await world.bob.choose("Mug cake")
    await rows(world, "UPDATE products SET stars = 200")
    assert "offer has ended" in (await world.bob.pay()).notice
    assert await rows(world, "SELECT * FROM orders") == []


async def test_the_search_ignores_case_in_any_alphabet(start, database_url):
    world = await start(router, database_url=database_url)
    await rows(world, "INSERT INTO products VALUES ('cup', 'Чашка', 5)")
    assert (await world.bob.ask_inline("чаш")).results == ["Чашка"]


async def test_a_refund_shows_in_the_order(start):
    world = await start(router)
    await world.bob.ask_inline("mug")
    await world.bob.choose("Mug cake")
    await world.bob.pay()
    await world.bob.get_refund()
    assert await rows(world, "SELECT is_refunded FROM orders") == [(True,)]


async def test_the_catalogue_follows_the_file_and_support_is_answered(start, monkeypatch):
    world = await start(router)
    monkeypatch.setitem(STOCK, "mug", ("Mug cake", 300))
    monkeypatch.delitem(STOCK, "black-tea")
    await world.restart()
    assert (await world.bob.ask_inline()).results == ["Green tea", "Mug cake"]
    await world.bob.choose("Mug cake")
    assert "300 Stars" in (await world.bob.pay()).text
    assert "refund" in (await world.bob.send("/paysupport")).text
