from datetime import timedelta

import pytest

from aiogram_keel.testing import GROUP, MONDAY, Person
from tests.helpers import rows, sample, tr

pytestmark = pytest.mark.needs("group_games")
OLD_GROUP = {"id": -4000, "type": "group", "title": "Team"}


async def top(world, chat=GROUP):
    return (await world.admin.send("/top", chat)).text.splitlines()[1:]


@pytest.mark.parametrize("chat", [GROUP, OLD_GROUP])
async def test_a_throw_is_one_animation_and_no_text(world, chat):
    for command, emoji in (("/dice", "🎲"), ("/BasketBall@reference_bot", "🏀")):
        answer = await world.alisa.send(command, chat)
        assert (answer.dice, answer.texts) == ([emoji], [])


async def test_what_wins(start, database_url):
    world = await start(database_url=database_url, rate_limit="off")
    world.telegram.rolls = [1, 2, 3, 4, 5, 6, 1, 2, 3, 4, 5]
    await world.deliver(*(world.alisa.message("/dice", GROUP) for _ in range(6)))
    await world.deliver(*(world.stranger.message("/basketball", GROUP) for _ in range(5)))
    await world.bob.send(chat=GROUP, dice={"emoji": "🎲", "value": 6})
    assert await top(world) == ["1. Stranger — 2 wins, 5 throws", "2. Alisa — 1 win, 6 throws"]
    assert await rows(world, "SELECT count(*) FROM throws") == [(11,)]
    assert (await world.bob.send("/top", OLD_GROUP)).text == tr("top-empty")


async def test_top_has_ten_names_as_typed(world):
    world.telegram.rolls = [1] * 11 + [6]
    players = [Person(world, number, "😀" * 128) for number in range(1, 12)]
    players.append(Person(world, 12, "Ann <3 & co"))
    await world.deliver(*(player.message("/dice", GROUP) for player in players))
    lines = await top(world)
    assert (len(lines), lines[0]) == (10, "1. Ann <3 & co — 1 win, 1 throw")


async def test_a_throw_handled_twice_counts_once(start, database_url):
    world = await start(database_url=database_url)
    world.telegram.rolls = [6, 6]
    update = world.alisa.message("/dice", GROUP)
    await world.deliver(update, update)
    assert await top(world) == ["1. Alisa — 1 win, 1 throw"]


async def test_five_throws_a_minute_for_each_sender_and_group(world):
    throws = [world.alisa.message(text, GROUP) for text in ["/dice", "/basketball"] * 4]
    answer = await world.deliver(*throws)
    assert (len(answer.dice), answer.texts) == (5, [])
    assert (await world.alisa.send("/dice", OLD_GROUP)).dice
    assert (await world.bob.send("/dice", GROUP)).dice
    world.clock.move_to(MONDAY + timedelta(minutes=5))
    assert (await world.alisa.send("/dice", GROUP)).dice


async def test_topics(world):
    in_topic = await world.alisa.send("/dice", GROUP, is_topic_message=True, message_thread_id=7)
    assert in_topic.values("sendDice", "message_thread_id") == [7]
    in_general = await world.deliver(sample("reply-in-general-topic"))
    assert in_general.values("sendDice", "message_thread_id") == [None]


async def test_score_and_limit_go_to_the_channel(world):
    def post(channel_id, title):
        message = sample("posting-as-channel")["message"]
        message["sender_chat"] |= {"id": channel_id, "title": title}
        return {"message": message | {"message_id": next(world.telegram.message_ids)}}

    world.telegram.rolls = [6] * 6
    await world.deliver(*(post(-1001000000002, "News") for _ in range(7)), post(-1003, "Sport"))
    assert await top(world) == ["1. News — 5 wins, 5 throws", "2. Sport — 1 win, 1 throw"]


async def test_scores_follow_an_upgraded_group(start, database_url):
    world = await start(database_url=database_url, rate_limit="2/minute")
    world.telegram.rolls = [6, 6]
    await world.alisa.send("/dice", OLD_GROUP)
    await world.alisa.send("/dice", GROUP)  # now she is at her limit, which must not matter
    notices = [
        world.alisa.message(chat=OLD_GROUP, migrate_to_chat_id=GROUP["id"]),
        world.alisa.message(chat=GROUP, migrate_from_chat_id=OLD_GROUP["id"]),
    ]
    assert not await world.deliver(*notices, *notices)
    assert await top(world) == ["1. Alisa — 2 wins, 2 throws"]
    assert await top(world, OLD_GROUP) == []


async def test_a_throw_that_meets_the_upgrade_lands_in_the_new_group(world):
    await world.bob.send("Hi", GROUP)
    world.telegram.upgraded[OLD_GROUP["id"]] = GROUP["id"]
    world.telegram.rolls = [6]
    assert (await world.alisa.send("/dice", OLD_GROUP)).values("sendDice", "chat_id") == [
        GROUP["id"]
    ]
    assert await top(world) == ["1. Alisa — 1 win, 1 throw"]
