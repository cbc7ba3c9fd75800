"""What several test files share."""

import asyncio
import json
import shutil
import subprocess
import sys
from pathlib import Path

import aiohttp
import hypothesis
from aiogram import Router
from aiogram.filters import Command
from aiohttp import web
from hypothesis import given, settings
from sqlalchemy import text

from aiogram_keel import BotDispatcher, Choice, Database, translators
from aiogram_keel._playground.conversation import with_routers as with_routers
from aiogram_keel._playground.conversation._settings import settings_for_tests
from tests.servers import ROOT, free_port

TEST_SETTINGS = settings_for_tests()
TEST_ENV = {name.upper(): value for name, value in TEST_SETTINGS.items()}
tr, ru = translators()["en"], translators()["ru"]


def router_for(handler, *filters, **flags):
    """A router that gives `/test` to the handler."""
    router = Router(name="test")
    router.message.register(handler, Command("test"), *filters, flags=flags)
    return router


def released(create):
    """As a released bot.py has it, without the line that chooses today's delivery rules."""

    def wire(services):
        dp = create(services)
        dp.default_flags = BotDispatcher().default_flags
        return dp

    return wire


def echo():
    async def answer(message, command):
        await message.answer(command.args or "echo", parse_mode=None)

    return router_for(answer)


def sample(name):
    return json.loads((Path(__file__).parent / "inputs" / f"{name}.json").read_text("utf-8"))


def delivered(telegram):
    return [call.params["text"] for call in telegram.made("sendMessage") if call.result]


async def sql(url, *statements):
    """Run statements on a connection of the test's own, and return the last one's rows."""
    database = Database(url.replace("postgres:", "postgresql:"))
    try:
        async with database.writers.begin() as connection:
            for statement in statements:
                result = await connection.execute(text(statement))
            return [tuple(row) for row in result] if result.returns_rows else None
    finally:
        await database.close()


async def rows(world, query):
    return await sql(world.settings.database_url, query)


async def kept(world):
    """The records of failed work, newest first."""
    async with world.services.database.transaction() as db:
        return await world.services.failures.records(db, Choice(), whole=True)


async def retry(world, choice=None, force=False):
    """Retry failed work, wait for that, and return why any of it was skipped."""
    async with world.services.database.transaction() as db:
        _, skipped = await world.services.failures.retry(db, choice or Choice(), force)
    await until_retried(world)
    return list(skipped.values())


async def until_retried(world):
    async with asyncio.timeout(60):
        while any(record.asked or record.running_as for record in await kept(world)):
            await asyncio.sleep(0.02)


def env_for(mode):
    """The settings that put a spawned bot under this transport."""
    port = free_port()
    hook = {"WEBHOOK_URL": f"http://127.0.0.1:{port}/hook", "PORT": str(port)}
    return hook if mode == "webhook" else {}


def assert_ruff_accepts(path):
    for command in (["check"], ["format", "--diff"]):
        ruff = [sys.executable, "-m", "ruff", *command, "--config", ROOT / "pyproject.toml", path]
        done = subprocess.run(ruff, cwd=ROOT, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr


def copy_project(folder):
    junk = shutil.ignore_patterns(
        ".git", ".venv", ".env", ".*_cache", ".hypothesis", "data", "__pycache__"
    )
    return Path(shutil.copytree(ROOT, folder, ignore=junk))


def dropped(world):
    """The count of dropped updates, by reason, as /metrics gives it."""
    samples = world.services.metrics.dropped.collect()[0].samples
    return {s.labels["reason"]: s.value for s in samples if s.name.endswith("_total")}


async def for_any(strategy, check, examples, seed=None):
    """Hypothesis drives from a thread, and each example runs on the test's loop."""
    loop = asyncio.get_running_loop()

    @settings(max_examples=examples)
    @given(strategy)
    def run(value):
        asyncio.run_coroutine_threadsafe(check(value), loop).result()

    await asyncio.to_thread(run if seed is None else hypothesis.seed(seed)(run))


def hang_up(request):
    """A failure for `telegram.fail`: the call has arrived, and no answer comes."""
    request.transport.abort()
    return web.Response()


async def http(method, url, **options):
    async with aiohttp.request(method, url, **options) as response:
        return response.status, await response.text()


async def health_becomes(port, status, words=""):
    async with asyncio.timeout(60):
        while True:
            try:
                found, body = await http("GET", f"http://127.0.0.1:{port}/healthz")
                if found == status and words in body:
                    return body
            except aiohttp.ClientConnectionError:
                pass
            await asyncio.sleep(0.02)


def text_update(chat_id, words, message_id=1):
    """A private message, for tests that have no World."""
    user = {"id": chat_id, "is_bot": False, "first_name": "Ann"}
    message = {"message_id": message_id, "date": 1790000000, "from": user, "text": words}
    return {"message": {**message, "chat": {"id": chat_id, "type": "private"}}}


def introduce(telegram, *user_ids):
    """They have started the bot, so it can write to them."""
    for user_id in user_ids:
        telegram.introduce({"id": user_id, "is_bot": False, "first_name": "Ann"})


def press_update(user_id, data="any"):
    user = {"id": user_id, "is_bot": False, "first_name": "Ann"}
    return {
        "callback_query": {
            "id": str(user_id),
            "from": user,
            "chat_instance": "1",
            "data": data,
        }
    }
