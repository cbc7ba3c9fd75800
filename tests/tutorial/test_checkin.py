from datetime import timedelta

import pytest

from aiogram_keel._playground.conversation import FRIDAY
from aiogram_keel._playground.simulator import bad_request
from aiogram_keel.testing import MONDAY, SATURDAY, Person
from tests.helpers import echo, rows, sample, sql, tr

pytestmark = pytest.mark.needs("checkin")


def thanks(streak):
    return tr("checkin-thanks", streak=streak)


async def test_one_check_in_a_day(world):
    prompt = await world.alisa.send("/checkin")
    assert prompt.buttons == [{"text": "Confirm", "callback_data": "confirm"}]
    assert (await world.alisa.press(prompt.buttons[0])).alert == thanks(1)
    assert (await world.alisa.press(prompt.buttons[0])).alert == tr("checkin-again")
    assert await rows(world, "SELECT user_id, day FROM checkins") == [(111, "2026-12-14")]


async def test_in_russian_with_the_longest_name(world):
    ann = Person(world, 1, "😀" * 128, "ru")
    assert (await ann.send("/checkin")).buttons[0]["text"] == "Подтвердить"
    assert (await ann.press("confirm")).alert == "Спасибо, вы отметились! Ваша серия: 1 день."


async def test_a_weekend_keeps_the_streak_and_a_missed_workday_ends_it(start, database_url):
    world = await start(database_url=database_url)
    for days, streak in ((3, 1), (4, 2), (7, 3), (9, 1), (10, 2), (14, 1)):
        world.clock.move_to(MONDAY + timedelta(days=days))
        assert (await world.stranger.press("confirm")).alert == thanks(streak)


async def test_the_weekend_closes_check_ins_and_buttons_and_nothing_else(start, mode):
    world = await start(echo(), mode=mode)
    world.clock.move_to(SATURDAY)
    assert not await world.alisa.send("/checkin")
    for data in ("confirm", "anything"):
        answer = await world.alisa.press(data)
        assert (len(answer.calls), answer.alert) == (1, tr("weekend"))
    assert (await world.alisa.send("/test")).text == "echo"
    assert await rows(world, "SELECT * FROM checkins") == []


async def test_the_day_is_the_time_zones(start):
    world = await start(timezone="Asia/Taipei")
    world.clock.move_to(FRIDAY.replace(hour=23))
    assert (await world.alisa.press("confirm")).alert == tr("weekend")
    world.clock.move_to(FRIDAY.replace(hour=23) + timedelta(days=2))
    assert (await world.alisa.press("confirm")).alert == thanks(1)
    stored = await rows(world, "SELECT day, substr(time, 1, 2) FROM checkins")
    assert stored == [("2026-12-21", "07")]


async def test_weekend_days_are_a_setting(start):
    world = await start(weekend_days="Monday")
    assert not await world.alisa.send("/checkin")
    world.clock.move_to(SATURDAY)
    assert (await world.alisa.send("/checkin")).buttons


async def test_a_button_on_an_old_message(world):
    answer = await world.deliver(sample("button-on-old-message"))
    assert (len(answer.calls), answer.alert) == (1, thanks(1))


async def test_an_answer_that_is_too_late_keeps_the_check_in(world, logs):
    world.telegram.fail("answerCallbackQuery", bad_request("query is too old"))
    assert not await world.alisa.press("confirm")
    assert len(world.telegram.made("answerCallbackQuery")) == 1
    assert await rows(world, "SELECT user_id FROM checkins") == [(111,)]
    assert "Traceback" not in logs.text


async def test_of_presses_at_the_same_moment_one_is_thanked(start, database_url):
    world = await start(database_url=database_url)
    chats = [{"id": -number, "type": "group"} for number in range(1, 9)]
    presses = [world.alisa.button("confirm", chat) for chat in chats]
    alerts = (await world.deliver(*presses, world.bob.button("confirm"))).alert.splitlines()
    assert sorted(alerts) == [thanks(1)] * 2 + [tr("checkin-again")] * 7


@pytest.mark.needs("errors")
async def test_nobody_is_thanked_for_a_row_that_was_not_stored(world):
    await sql(world.settings.database_url, "ALTER TABLE checkins DROP COLUMN username")
    assert (await world.alisa.press("confirm")).alert == tr("apology")
