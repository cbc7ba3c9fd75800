"""`bot.py check`: looks at everything that the bot needs, and changes nothing."""

import asyncio
import gc
import sys
from collections.abc import AsyncIterator
from contextlib import suppress
from pathlib import Path

from aiogram import Bot
from aiogram.exceptions import TelegramAPIError
from aiogram.fsm.storage.memory import MemoryStorage
from sqlalchemy import Engine

from .._delivery.app import load_app
from .._delivery.calls.session import create_bot
from .._delivery.service import PRIVACY_MODE, identify
from .._errors import SetupError, one_line
from .._logs import create_redactor
from .._project import project
from .._settings.adopted import reworded
from .._settings.model import Settings
from .._storage.attaching import are_commits_seen, engine_of, require_same_server
from .._storage.database import Database, DatabaseAway
from .._storage.migrations import must_migrate, require_new_sqlite, require_writable, run_on_schema
from .._storage.migrations.history import find_open_tables
from .._storage.soundness import CURE, disk_warning, find_damage
from .._storage.sql.engines import POOL_NAME, sqlite_path

Findings = AsyncIterator[tuple[str, str]]  # "ok" or "warning", and a line; a failure is raised


def bot_for(settings: Settings) -> Bot:
    return load_app().bot if project().app else create_bot(settings)


async def check_telegram(settings: Settings) -> Findings:
    async with bot_for(settings) as bot:
        try:
            me = await identify(bot)
            webhook = await bot.get_webhook_info()
        except TelegramAPIError as error:
            raise SetupError(
                f"Telegram cannot be reached ({one_line(error)}). "
                "Check the network, PROXY_URL and TELEGRAM_API_URL."
            ) from None
    yield "ok", f"The token is @{me.username}'s."
    if me.can_read_all_group_messages:
        yield "ok", "Privacy mode is off."
    else:
        yield "warning", PRIVACY_MODE
    state = f"The webhook is {webhook.url}" if webhook.url else "No webhook is set"
    state += f"; updates waiting: {webhook.pending_update_count}."
    if webhook.url == (settings.webhook_url or ""):
        yield "ok", state
    elif settings.webhook_url:
        yield "warning", f"{state} Start the bot to register WEBHOOK_URL."
    else:
        yield "warning", f"{state} Polling will remove it: set WEBHOOK_URL to keep it."
    if words := webhook.last_error_message:
        cure = "If that is recent, check the way from WEBHOOK_URL to HOST:PORT, and its TLS."
        yield "warning", f"Last delivery error, at {webhook.last_error_date}: {words}. {cure}"


async def check_database(settings: Settings) -> Findings:
    if path := sqlite_path(settings.database_url):
        require_new_sqlite()
        require_writable(path)
        if warning := disk_warning(path):
            yield "warning", warning
        if path.exists() and (damage := await _damage_in(settings.database_url)):
            raise SetupError(f"DATABASE_URL: {damage}. {CURE}")
    if path and not path.exists():
        yield "ok", f"The database will be created at {path.absolute()}."
    elif not await run_on_schema(settings.database_url, must_migrate):
        yield "ok", "The database is up to date."
    else:
        yield "ok", "The database will be migrated at the next start."
    if not path and (found := await run_on_schema(settings.database_url, find_open_tables))[0]:
        tables, roles = (", ".join(names) for names in found)
        risk = "so anyone with a public key, as on Supabase, may read or change them"
        cure = f"Run: REVOKE ALL ON {tables} FROM {roles}"
        yield "warning", f"The bot's tables are open to {roles}, {risk}. {cure}"


async def _damage_in(url: str) -> str | None:
    database = Database(url)
    with suppress(DatabaseAway):  # the next step names whatever else is wrong
        await find_damage(database)
    await database.close()
    return database.damage


async def check_redis(settings: Settings) -> Findings:
    if not settings.redis_url:
        yield "ok", "Redis is not used."
        return
    from .._storage.redis_link import RedisLink  # an extra

    link = RedisLink(settings.redis_url, settings.bot_id)
    try:
        async with asyncio.timeout(5), link.redis:
            await link.probe()
            warning = await link.eviction_warning()
    except SetupError:
        raise
    except Exception as error:
        raise SetupError(
            f"REDIS_URL does not answer ({one_line(error)}), so replicas would share no limits "
            "or FSM state. Check the server, and the URL: rediss:// needs TLS."
        ) from None
    yield ("warning", warning) if warning else ("ok", "Redis answers.")


async def check_adoption(settings: Settings) -> Findings:
    """What the bot stores in a way that the delivery rules do not reach."""
    adoption = load_app()
    await require_same_server(adoption.sessions, settings.database_url)
    attached = engine_of(adoption.sessions)
    engines = (each for each in gc.get_objects() if type(each) is Engine and each.url.database)
    for engine in {
        each.url: each for each in engines if each.pool.logging_name != POOL_NAME
    }.values():
        if engine.name == "sqlite" and (warning := disk_warning(Path(str(engine.url.database)))):
            yield "warning", warning.replace("DATABASE_URL", "that file")
        if not (attached and engine.url == attached.url):
            cure = "Pass its URL as database_url, and its async_sessionmaker as sessions=."
            yield "warning", f"Your engine for {engine.url.set(query={})} is not attached. {cure}"
    if are_commits_seen(adoption.sessions):
        yield "ok", "The commits of your sessions carry marks."
    else:
        result = "so a handler that a crash cuts short is kept, and is not run again"
        yield "ok", f"Without sessions=, or under AUTOCOMMIT, commits are not seen, {result}."
    if type(storage := adoption.dp.storage) is MemoryStorage:
        yield "ok", "FSM state is stored with each update's commit."
    else:
        result = "a handler that fails keeps its changes. MemoryStorage would be stored with it."
        yield "warning", f"FSM state in {type(storage).__name__} is outside the commit, so {result}"


def run_check(settings: Settings) -> None:
    hide = create_redactor(settings)

    def redact(line: str) -> str:
        return hide(reworded(line) if project().app else line)

    async def report() -> bool:
        print("ok       The settings are valid.")
        passed = True
        more = [check_adoption] if project().app else []
        for check in (check_telegram, check_database, check_redis, *more):
            try:
                async for verdict, line in check(settings):
                    print(f"{verdict:8} {redact(line)}")
            except SetupError as error:
                print(f"FAILED   {redact(str(error))}")
                passed = False
        return passed

    sys.exit(0 if asyncio.run(report()) else 1)
