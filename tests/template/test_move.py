"""Follows docs/moving.md, as printed, with a bot that has users, a history and open dialogs."""

import gzip
import json
import re
import shutil
import sys
from pathlib import Path

import pytest
from aiohttp import web

from aiogram_keel._delivery.http.servers import listen
from aiogram_keel.testing import Refusal
from tests.helpers import introduce, sql, text_update
from tests.processes import BotProcess
from tests.servers import ROOT, until
from tests.template.test_recipes import BLOCK, patch

OLD_BOT = Path(__file__).with_name("old_bot")
PARTS = re.split(r"(?m)^## (.+)\n", (ROOT / "docs" / "moving.md").read_text("utf-8"))
SECTIONS = dict(zip(PARTS[1::2], PARTS[2::2], strict=True))
CONVERSATION = ["/start", "/order", "tea", "2", "/orders"]


def follow(fork, *titles):
    for name, language, body in BLOCK.findall("".join(SECTIONS[title] for title in titles)):
        if language == "diff":
            patch(fork, name, body)
        elif name:
            (fork / name).write_text(body)


@pytest.fixture
def moved(fork):
    fork.run("make fresh NAME=my-bot")
    shutil.copytree(OLD_BOT, fork.root, dirs_exist_ok=True, ignore=lambda *_: ["main.py"])
    follow(fork, "Routers and middlewares", "Settings")
    return fork


@pytest.fixture
def run(telegram):
    async def run(script, **env):
        bots.append(BotProcess(telegram, script.parent, command=[sys.executable, script], **env))
        await bots[-1].says()
        return bots[-1]

    bots = []
    introduce(telegram, 900)
    yield run
    for bot in bots:
        bot.kill()


def heard(telegram, user):
    calls = (call for call in telegram.made("sendMessage") if call.params["chat_id"] == user)
    return [(call.result["text"], call.result.get("entities")) for call in calls if call.result]


async def talk(telegram, user, lines):
    for line in lines:
        count = len(heard(telegram, user))
        telegram.push(text_update(user, line))
        await until(lambda: len(heard(telegram, user)) > count)  # noqa: B023
    return heard(telegram, user)


async def test_the_conversation_is_the_same_after_the_move(
    moved, run, telegram, database_url, redis, tmp_path
):
    url = database_url.partition("?")[0].replace("sqlite:", "sqlite+aiosqlite:")
    env = {"DATABASE_URL": url.replace("postgresql:", "postgresql+asyncpg:")}
    alembic = f"export DATABASE_URL={env['DATABASE_URL']}; alembic"
    moved.run(f"{alembic} upgrade head")
    old = await run(
        shutil.copytree(OLD_BOT, tmp_path / "old") / "main.py", REDIS_URL=redis.url, **env
    )
    before = await talk(telegram, 1, CONVERSATION)
    await talk(telegram, 2, CONVERSATION[:3])
    await old.stop()

    await run(moved / "bot.py", REDIS_URL=redis.url, **env)
    assert await talk(telegram, 2, CONVERSATION[3:]) == before
    assert await talk(telegram, 3, CONVERSATION) == before
    assert (await talk(telegram, 1, ["/orders"]))[-1] == before[-1]
    await until(lambda: ("Orders: 3", None) in heard(telegram, 900))
    assert await sql(database_url, "SELECT * FROM alembic_version") == [("a1",)]
    (option,) = re.findall(r"include_name = .*", SECTIONS["The database"])
    moved.edit("migrations/env.py", "metadata)", f"metadata, {option})")
    assert "No new upgrade operations" in moved.run(f"{alembic} upgrade head; alembic check")


def test_its_tests_and_migrations_leave_the_real_database_alone(moved):
    (moved / "tests" / "test_shop.py").write_text(
        "async def test_orders(world):\n"
        '    assert (await world.bob.send("/orders")).text == "None"\n'
    )
    moved.run("make test")
    assert not (moved / "shop.db").exists()
    assert "No table has changed" in moved.run("make migration NAME=None", succeeds=False)
    (moved / "app" / "prices.json").touch()
    assert "app/prices.json" in moved.run("make test ARGS=tests/test_image.py", succeeds=False)


async def test_failed_work_reaches_sentry_with_its_id_and_no_token(moved, run, telegram, tmp_path):
    async def receive(request):
        body = await request.read()
        bodies.append((gzip.decompress(body) if body[:2] == b"\x1f\x8b" else body).decode())
        return web.json_response({})

    def errors():
        lines = (json.loads(line) for body in bodies for line in body.splitlines())
        return {
            (event["exception"]["values"][-1]["type"], event["tags"]["update_id"])
            for event in lines
            if "exception" in event
        }

    follow(moved, "Sentry")
    moved.edit("bot.py", "data_collection=private", "traces_sample_rate=1")
    moved.run(f"DATABASE_URL=sqlite+aiosqlite:///{tmp_path}/shop.db alembic upgrade head")
    bodies, sentry = [], web.Application()
    sentry.router.add_post("/{path:.*}", receive)
    async with listen(sentry, "127.0.0.1", 0) as port:
        env = {"DATABASE_URL": f"sqlite+aiosqlite:///{tmp_path}/shop.db", "ALERTS": "false"}
        bot = await run(moved / "bot.py", SENTRY_DSN=f"http://key@127.0.0.1:{port}/1", **env)
        await talk(telegram, 1, [*CONVERSATION[:3], "many"])
        telegram.fail("sendMessage", Refusal(400, "Bad Request: chat not found"), chat_id=2)
        telegram.push(text_update(2, "/orders"))
        await until(lambda: len(errors()) == 2)
        await bot.stop()  # which sends any spans and logs
    assert errors() == {("ValueError", "1003"), ("TelegramBadRequest", "1004")}
    assert "/bot***/sendMessage" in "".join(bodies)
    assert telegram.token.partition(":")[2] not in "".join(bodies)
