"""What holds across the tutorial's features."""

import csv
import io
import itertools
import re
import unicodedata

import pytest
from hypothesis import strategies as st

from aiogram_keel import SetupError
from aiogram_keel._settings.model import validate
from aiogram_keel.testing import GROUP, PHOTO, Person
from config.settings import Settings
from config.tour import play
from tests.helpers import (
    TEST_SETTINGS,
    dropped,
    for_any,
    press_update,
    ru,
    sample,
    sql,
    text_update,
    tr,
)
from tests.servers import until

MARKS = dict.fromkeys([0x2068, 0x2069])  # the isolates around a right-to-left name
pytestmark = pytest.mark.needs("greetings", "usernames", "photos", "group_games", "checkin")


@pytest.mark.needs("checkin", "group_games", "admin")
async def test_records_survive_a_kill(spawn, telegram, tmp_path):
    env = {"ADMIN_IDS": "900", "WEEKEND_DAYS": "none"}
    bot = spawn(**env)
    throw = text_update(1, "/dice")
    throw["message"]["chat"] = GROUP
    for update in (press_update(1, "confirm"), throw, text_update(900, "/ban 5")):
        telegram.push(update)
    await until(
        lambda: sum(call.method.startswith(("send", "answer")) for call in telegram.calls) == 3
    )
    bot.kill()
    bot = spawn(**env)
    await bot.says()
    assert await bot.stop() == 0
    query = "SELECT user_id, throws, bans.sender_id FROM checkins, scores, bans"
    assert await sql(f"sqlite:///{tmp_path}/data/bot.db", query) == [(1, 1, 5)]


@pytest.mark.needs("usernames", "group_games", "checkin", "report")
@pytest.mark.parametrize("parse_mode", ["none", "HTML"])
async def test_any_name_comes_back_as_typed(start, database_url, parse_mode):
    world = await start(parse_mode=parse_mode, rate_limit="off", database_url=database_url)
    ids = itertools.count(1000)

    async def check(name):
        person = Person(world, next(ids), name)
        group = {**GROUP, "id": -person.id}
        assert f"Thanks, {name}! ".translate(MARKS) in (await person.send("@carol")).text.translate(
            MARKS
        )
        await world.deliver(person.message("/dice", group), person.button("confirm"))
        top = (await person.send("/top", group)).text
        assert f"1. {name} — ".translate(MARKS) in top.translate(MARKS)
        report = (await world.admin.send("/report")).document.decode("utf-8-sig")
        cells = {row[0]: row[1] for row in csv.reader(io.StringIO(report, newline=""))}
        assert cells[str(person.id)].replace("'", "") == name.replace("'", "")

    letters = st.characters(codec="utf-8", exclude_categories=["Cc"]) | st.sampled_from(
        '<>&*_{}$=;"'
    )
    await for_any(st.text(letters, min_size=1, max_size=128), check, examples=15)


@pytest.mark.parametrize("parse_mode", ["none", "HTML"])
async def test_the_whole_tour_is_right_under_either_parse_mode(start, parse_mode):
    assert await play(await start(parse_mode=parse_mode)) == 0


async def test_text_that_only_looks_like_a_command_is_greeted(world):
    assert "Alisa" in (await world.deliver(sample("path-as-text"))).text
    assert "Bob" in (await world.deliver(sample("rich-message"))).text
    assert (await world.deliver(sample("forwarded-ban"))).text == tr("stranger")


async def test_a_mention_in_a_rich_message_is_listed_and_a_nameless_one_is_not(world):
    words = ["😀 ask ", {"type": "mention", "text": "@carol", "username": "carol"}]
    rich = {"blocks": [{"type": "paragraph", "text": words}]}
    assert (await world.bob.send(chat=GROUP, rich_message=rich)).text.endswith(": @carol")
    nameless = [{"type": "text_mention", "offset": 0, "length": 3, "user": world.alisa.user}]
    assert not await world.bob.send("Ann", GROUP, entities=nameless)


async def test_newer_kinds_of_message_are_left_alone(world):
    assert not await world.deliver(sample("channel-direct-message"))
    assert not await world.bob.send("/dice", GROUP, message_id=0, ephemeral_message_id=5)


@pytest.mark.parametrize("name", ["דנה", "a\u202eb", "\u2069\u2069ד", "\u2067ד", "١٢"])
async def test_no_name_reorders_its_line(world, name):
    await Person(world, 5, name).send("/dice", GROUP)
    line = (await world.bob.send("/top", GROUP)).text.splitlines()[1]
    depth, outside = 0, ""
    for letter in line:
        kind = unicodedata.bidirectional(letter)
        depth += kind in ("FSI", "LRI", "RLI")
        outside += "" if depth else letter
        depth -= kind == "PDI" and depth > 0
    assert name in line and depth == 0 and outside[:6] == "1.  — " and outside.endswith("1 throw")


async def test_albums_and_ignored_messages_do_not_use_up_the_limit(world):
    albums = [world.bob.message(photo=PHOTO, media_group_id=str(n // 10)) for n in range(20)]
    origin = {"type": "user", "date": 1, "sender_user": world.alisa.user}
    ignored = [world.bob.message("/dice", GROUP, forward_origin=origin) for _ in range(20)]
    ignored += [world.bob.message("/dice@other_bot", GROUP) for _ in range(20)]
    assert len((await world.deliver(*albums, *ignored)).texts) == 2
    assert (await world.bob.send("/dice", GROUP)).dice
    assert dropped(world) == {"album": 18, "no_handler": 20}


@pytest.mark.parametrize(
    ("text", "days"), [("FRI Saturday,", {4, 5}), ("None", set()), ("sat,caturday", None)]
)
def test_the_days_off_are_read_as_people_write_them(text, days):
    values = TEST_SETTINGS | {"bot_token": "1:a", "weekend_days": text}
    if days is None:
        with pytest.raises(SetupError, match=r"^WEEKEND_DAYS .*English"):
            validate(Settings, values)
    else:
        assert validate(Settings, values).weekend_days == days


async def test_stats_count_todays_check_ins(world):
    await world.alisa.press("confirm")
    await world.alisa.press("confirm")
    await world.bob.send("chatter", GROUP)
    stats = (await world.admin.send("/stats")).text
    assert re.match(
        r"Uptime: 0:0\d:\d\d\nUpdates: 4\n.*2026-12-14 12:00 UTC\nCheck-ins today: 1\n", stats
    )
    assert re.search(r"checkin.confirm: 2 × \d+\.\d ms", stats)


@pytest.mark.needs("start", "admin")
async def test_help_lists_what_works_here(world):
    async def listed(person, chat=None):
        words = (await person.send("/help", chat)).text.split()
        return {"/dice", "/checkin", "/ban"} & set(words)

    assert await listed(world.alisa) == {"/checkin"}
    assert await listed(world.admin) == {"/checkin", "/ban"}
    assert await listed(world.admin, GROUP) == {"/dice"}


@pytest.mark.needs("group_games")
async def test_games_say_that_they_work_in_groups(world):
    for command in ("/dice", "/Basketball", "/top"):
        answer = await world.alisa.send(command)
        assert (answer.texts, answer.dice) == ([tr("groups-only")], [])


def test_plural_forms():
    endings = [ru("checkin-thanks", streak=days).split(": ")[1] for days in (1, 3, 11, 1001)]
    assert endings == ["1 день.", "3 дня.", "11 дней.", "1001 день."]


async def test_private_commands_are_silent_in_groups(world):
    for command in ("/checkin", "/report"):
        assert not await world.admin.send(command, GROUP)
