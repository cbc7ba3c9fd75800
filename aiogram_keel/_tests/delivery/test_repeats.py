"""A retry neither repeats a request, nor acts on what has changed since."""

import asyncio
import json
import logging
import sqlite3
from contextlib import closing
from datetime import date

import pytest
from aiogram import F, Router
from aiogram.filters import StateFilter
from sqlalchemy import text

from aiogram_keel import Choice
from aiogram_keel._delivery.api.facts import facts_of, request_of
from aiogram_keel._storage.migrations import migrate
from aiogram_keel.testing import Refusal
from tests.helpers import kept, retry, router_for, sql, until_retried
from tests.servers import ROOT

NOW = {}
PHOTO = {"file_id": "a", "file_unique_id": "a", "width": 1, "height": 1}


@pytest.fixture(autouse=True)
def bought():
    NOW.update(is_fixed=False, bought=[])
    return NOW["bought"]


def fix():
    NOW["is_fixed"] = True


async def buy(event):
    assert NOW["is_fixed"]
    NOW["bought"].append(event.from_user.id)


@pytest.fixture
async def world(start, database_url):
    (router := Router()).callback_query.register(buy, F.data.startswith("buy"))
    router.message.register(buy, F.text.startswith("buy") | F.photo)
    return await start(router, database_url=database_url, rate_limit="off")


async def press(person, times=1, data="buy"):
    for _ in range(times):
        await person.world.deliver(person.button(data))


async def test_a_request_that_has_succeeded_since_is_not_retried(world, bought):
    await press(world.bob, 3)
    fix()
    await world.restart()
    await press(world.bob)
    assert await retry(world) == ["the same request has succeeded since, or may have"] * 3
    assert len(bought) == 1
    assert await retry(world, Choice([(await kept(world))[0].id])) == []
    assert len(bought) == 2


async def test_one_of_a_requests_records_runs_however_often_all_are_retried(world, bought):
    await press(world.bob, 3)
    assert len(await retry(world)) == 2
    fix()
    assert [len(await retry(world)) for _ in range(2)] == [2, 2]
    assert (len(bought), len(await kept(world))) == (1, 2)


async def test_other_people_other_words_and_media_are_other_requests(world, bought):
    for person in (world.bob, world.alisa):
        await press(person, data="buy tea")
        await press(person, data="buy milk")
        await person.send("buy tea")
    for _ in range(2):
        await world.deliver(world.bob.message(photo=[PHOTO], caption="buy"))
    fix()
    assert (await retry(world), len(bought)) == ([], 8)


async def test_a_request_that_fails_after_a_success_is_retried(world, bought):
    await press(world.bob)
    fix()
    await press(world.bob)
    NOW["is_fixed"] = False
    await press(world.bob)
    fix()
    assert (len(await retry(world)), len(bought)) == (1, 2)


async def test_a_dry_run_changes_nothing(world, bought):
    await press(world.bob, 2)
    fix()
    before = await kept(world)
    async with world.services.database.transaction() as db:
        asked, skipped = await world.services.failures.retry(db, Choice(), dry_run=True)
    assert (asked, skipped) == ([2], {1: "it is the same request as 2"})
    assert await kept(world) == before


async def ask_behind(world, update):
    """The retry is asked for while that update is still to be handled."""

    async def hold(handler, event, data):
        held.append(event)
        await gate.wait()
        return await handler(event, data)

    held, gate = [], asyncio.Event()
    world.dp.update.outer_middleware(hold)
    world.telegram.push(update)
    await world.until(lambda: held)
    async with world.services.database.transaction() as db:
        assert (await world.services.failures.retry(db, Choice()))[1] == {}
    gate.set()
    await until_retried(world)


async def test_a_success_between_the_asking_and_the_retry_counts(world, bought):
    await world.bob.send("buy")
    fix()
    await ask_behind(world, world.bob.message("buy"))
    assert len(bought) == 1 and "has succeeded since" in (await kept(world))[0].note


async def test_so_does_that_of_a_press(world, bought):
    await press(world.bob)
    fix()
    await ask_behind(world, world.bob.button("buy"))
    assert len(bought) == 1


async def test_yes_to_a_pizza_buys_no_yacht(start, bought):
    async def pick(message, state):
        await state.set_state("confirm")
        await state.set_data({"item": message.text})

    (router := Router()).message.register(buy, StateFilter("confirm"), F.text == "yes")
    router.message.register(pick)
    world = await start(router)
    for words in ("pizza", "yes"):
        await world.bob.send(words)
    fix()
    await ask_behind(world, world.bob.message("yacht"))
    assert bought == [] and "other FSM data" in (await kept(world))[0].note


async def end_subscription():
    assert NOW["is_fixed"]
    NOW["bought"].append("banned")


@pytest.mark.parametrize("has_run", [False, True])
async def test_a_job_whose_key_was_given_to_another_is_skipped(start, bought, has_run):
    async def renew(message, jobs):
        await jobs.later(86400, end_subscription, key="subscription")

    world = await start(router_for(renew))
    await world.bob.send("/test")
    await world.clock.advance(days=2)
    fix()
    await world.bob.send("/test")
    await world.clock.advance(days=2 * has_run)
    assert await retry(world) == ["its key has been given to another job"]
    assert len(bought) == has_run


async def test_the_records_of_an_earlier_release_are_known_as_requests(tmp_path):
    with closing(sqlite3.connect(tmp_path / "old.db")) as old:
        old.executescript((ROOT / "tests/schemas/4b9f0d2a6c71.sql").read_text("utf-8"))
    await migrate(url := f"sqlite:///{tmp_path}/old.db")
    query = "SELECT payload, request FROM bot_failures WHERE chat_id = 777 AND kind = 'update'"
    payload, request = (await sql(url, query))[0]
    raw = json.loads(payload)
    assert request and request == request_of(raw, facts_of(raw))


@pytest.mark.parametrize("trouble", ["a 403", "a logged error", "a raised error"])
@pytest.mark.parametrize("buys_anew", [False, True])
async def test_a_purchase_that_was_committed_counts_whatever_follows(
    start, telegram, bought, trouble, buys_anew
):
    async def handler(message, session):
        await buy(message)
        await session.execute(text("INSERT INTO bans VALUES (:id)"), {"id": len(bought)})
        await session.commit()
        assert trouble != "a raised error"
        if trouble == "a logged error":
            logging.getLogger("shop").warning("No statistics", exc_info=OSError())
        await message.answer("Thanks")

    world = await start(router_for(handler))
    for _ in range(3):
        await world.bob.send("/test")
    fix()
    if trouble == "a 403":
        telegram.fail(
            "sendMessage", Refusal(403, "Forbidden: bot was blocked by the user"), times=9
        )
    if buys_anew:
        await world.bob.send("/test")
    for _ in range(3):
        await retry(world)
    assert len(bought) == 1


@pytest.mark.parametrize("buys_anew", [False, True])
async def test_a_handler_that_the_fix_has_renamed_serves_one_request(start, bought, buys_anew):
    async def renamed(message):
        await buy(message)

    world = await start(router := router_for(buy))
    for _ in range(3):
        await world.bob.send("/test")
    fix()
    router.message.handlers.clear()
    router.message.register(renamed)
    if buys_anew:
        await world.bob.send("/test")
    for _ in range(3):
        await retry(world)
    assert len(bought) == 1


async def test_data_that_is_no_json_does_not_count_as_changed(start, bought):
    async def handler(message, state):
        await state.get_data()
        await buy(message)

    world = await start(router_for(handler))
    await world.bob.fsm().set_data({"day": date(2026, 1, 1)})
    await world.bob.send("/test")
    fix()
    assert (await retry(world), len(bought)) == ([], 1)


async def test_the_same_words_to_another_handler_are_another_request(start, bought):
    async def agree(message):
        await message.answer("Noted")

    (router := Router()).message.register(agree, StateFilter("terms"))
    router.message.register(buy)
    world = await start(router)
    await world.bob.send("yes")
    await world.bob.fsm().set_state("terms")
    await world.bob.send("yes")
    await world.bob.fsm().clear()
    fix()
    assert (await retry(world), len(bought)) == ([], 1)
