"""The admins hear of failed work, and repair it by a button."""

import pytest
from aiogram import Router

from aiogram_keel._playground.simulator import bad_request
from tests.helpers import kept, router_for, ru, text_update, tr, until_retried

pytestmark = pytest.mark.needs("failures")


async def fail(message, command):
    raise type(command.args or "Bug", (Exception,), {})("a-private-word")


@pytest.fixture
async def world(start):
    return await start(router_for(fail), alerts="true", rate_limit="off")


async def alerts_within(world, **time):
    await world.clock.advance(**time)
    return [text for text in world.admin.sees().texts if tr("failed-hint") in text]


async def test_a_cause_is_told_once_an_hour_at_most(world):
    await world.deliver(*(text_update(user, "/test") for user in range(1, 201)))
    (first,) = await alerts_within(world, minutes=1)
    assert (
        "Bug in aiogram_keel._tests.pipeline.test_alerts.fail" in first
        and "a-private-word" not in first
    )
    await world.bob.send("/test")
    assert len(await alerts_within(world, minutes=58)) == 1
    assert "201 ×" in (await alerts_within(world, minutes=2))[1]
    assert len(await alerts_within(world, days=2)) == 2


async def test_over_ten_in_an_hour_are_gathered(world):
    for number in range(14):
        await world.bob.send(f"/test Bug{number}")
        alerts = await alerts_within(world, minutes=1)
    assert len(alerts) == 11 and "/failed" in alerts[-1]


async def test_a_button_takes_only_the_records_that_it_counted(world):
    await world.bob.send("/test")
    await alerts_within(world, minutes=1)
    for words in ("/test", "/test Other"):
        await world.alisa.send(words)
    assert (await world.admin.press("Drop")).alert == tr("failed-dropped", count=1)
    assert [record.chat_id for record in await kept(world)] == [world.alisa.id] * 2


async def test_only_admins_can_list_retry_or_drop(world):
    assert (await world.admin.send("/failed")).text == tr("failed-none")
    await world.bob.send("/test")
    listed = (await world.admin.send("/failed")).messages[0]
    assert "1 × Bug" in listed.text and "a-private-word" not in listed.text
    assert (await world.bob.send("/failed")).text == tr("admins-only")
    for key in listed.keys:
        refusal = await world.deliver(world.bob.button(key["callback_data"]))
        assert refusal.alert == tr("admins-only")
    assert [(record.asked, record.tried_at) for record in await kept(world)] == [(0, 0)]


async def test_the_buttons_work_on_a_saturday_and_under_a_catch_all(start):
    async def take_all(press):
        await press.answer("mine")

    (router := Router()).callback_query.register(take_all)
    world = await start(router_for(fail), router, alerts="true", default_language="ru")
    await world.clock.advance(days=5)
    await world.bob.send("/test")
    await world.clock.advance(minutes=1)
    await world.admin.press(ru("failed-drop"))
    assert await kept(world) == []


async def test_a_failure_to_alert_raises_no_alert(world, telegram):
    telegram.fail("sendMessage", bad_request("chat not found"), chat_id=world.admin.id)
    await world.bob.send("/test")
    await world.clock.advance(days=1)
    to_admin = [c for c in telegram.made("sendMessage") if c.params["chat_id"] == world.admin.id]
    assert (len(to_admin), len(await kept(world))) == (1, 1)


@pytest.mark.parametrize(
    ("settings", "count"), [({}, 0), ({"alerts": "true", "keep_failed_days": "0"}, 1)]
)
async def test_alerts_and_records_are_switched_off_apart(start, settings, count):
    world = await start(router_for(fail), **settings)
    await world.bob.send("/test")
    assert len(await alerts_within(world, hours=2)) == count


async def test_an_admins_list_comes_before_a_catch_all(start):
    async def take_all(message):
        await message.answer("mine")

    (router := Router()).message.register(take_all)
    world = await start(router)
    assert (await world.admin.send("/failed")).text == tr("failed-none")


async def test_whoever_presses_retry_hears_how_it_ended(start):
    async def handler(message, command):
        assert command.args in mended

    mended, world = [], await start(router_for(handler), alerts="true")
    for words in ("a", "b", "b"):
        await world.bob.send(f"/test {words}")
    await world.clock.advance(minutes=1)
    mended.append("a")
    await world.admin.press("Retry")
    await until_retried(world)
    await world.clock.advance(seconds=5)
    first, *reasons = world.admin.sees().texts[-1].splitlines()
    assert first == tr("failed-retried", served=1, failed=1, skipped=1)
    assert "AssertionError" in reasons[0] and "same request" in reasons[1]


async def test_on_the_playgrounds_page_an_alert_shows_the_record_and_names_no_command(world):
    world._is_on_a_page = True
    await world.restart()
    await world.bob.send("/test")
    await world.clock.advance(minutes=1)
    for said in (world.admin.sees().texts[-1], (await world.admin.send("/failed")).text):
        assert '"text": "/test"' in said and "a-private-word" in said and "bot.py" not in said
