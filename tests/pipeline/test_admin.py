import re

import pytest

from aiogram_keel.testing import CHANNEL, GROUP
from tests.helpers import echo, rows, sample, sql, tr

pytestmark = pytest.mark.needs("admin")


async def test_a_ban_silences_everything_and_lasts(start, database_url):
    world = await start(database_url=database_url)
    assert (await world.admin.send("/ban 5000000001")).text == "5000000001 is banned."
    assert (await world.admin.send("/BAN  5000000001 ")).text == "5000000001 is banned."
    await world.stop()
    world = await start(echo(), database_url=database_url)
    assert not await world.stranger.send("/test")
    assert not await world.stranger.press("any")
    assert world.services.metrics.handler_totals() == {}
    await world.admin.send("/unban 5000000001")
    assert (await world.stranger.send("/test")).text == "echo"


async def test_a_channel_is_banned_apart_from_other_channels(start, mode):
    world = await start(echo(), mode=mode)
    await world.admin.send(f"/ban {CHANNEL['id']}")
    placeholder = {"id": 136817688, "is_bot": True, "first_name": "Channel"}
    post = world.bob.message("/test", GROUP, sender_chat=CHANNEL)["message"] | {"from": placeholder}
    assert not await world.deliver({"message": post})
    assert await world.deliver({"message": post | {"sender_chat": GROUP}})


async def test_an_admin_cannot_be_banned(world):
    assert (await world.admin.send("/ban 900")).text == tr("ban-admin")
    assert await rows(world, "SELECT * FROM bans") == []
    await sql(world.settings.database_url, "INSERT INTO bans VALUES (900)")  # from before
    await world.services.bans.reload()
    assert await world.admin.send("/stats")


async def test_a_bad_argument_gets_the_usage(world):
    for argument in ("", "@bob", "1 2", "1.5", "0", "²", "1_0", str(2**63), "9" * 4000):
        for command in ("ban", "unban"):
            answer = await world.admin.send(f"/{command} {argument}")
            assert answer.texts == [tr("ban-usage", command=command)]
    assert await rows(world, "SELECT * FROM bans") == []


async def test_anyone_else_is_refused_before_the_argument_is_read(world):
    for command in ("/ban 777", "/ban", "/unban 777", "/stats"):
        assert (await world.alisa.send(command)).texts == [tr("admins-only")]
    assert await rows(world, "SELECT * FROM bans") == []


@pytest.mark.needs("start")
async def test_stats(world):
    await world.bob.send("/help")
    await world.bob.send("chatter", GROUP)
    stats = (await world.admin.send("/stats")).text
    assert re.match(r"Uptime: 0:0\d:\d\d\nUpdates: 3\n", stats)
    assert re.search(r"start.show_help: 1 × \d+\.\d ms", stats)


@pytest.mark.parametrize(
    "fields",
    [
        {"forward_origin": sample("forwarded-ban")["message"]["forward_origin"]},
        {"via_bot": {"id": 5, "is_bot": True, "first_name": "Inline"}},
        {"entities": [{"type": "code", "offset": 0, "length": 8}]},
        {"entities": [{"type": "text_link", "offset": 0, "length": 4, "url": "https://a.org"}]},
        {"text": "/ban/555", "entities": []},
    ],
)
async def test_what_the_admin_did_not_write_as_a_command_bans_nobody(start, fields):
    world = await start()
    update = world.admin.message("/ban 555")
    answer = await world.deliver({"message": update["message"] | fields})
    assert answer.text != tr("unknown-command") and world.services.bans.ids == set()
    await world.admin.send("/ban 555", entities=[{"type": "bold", "offset": 0, "length": 8}])
    assert world.services.bans.ids == {555}
