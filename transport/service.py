"""The running bot: opens each part in order, and closes them in reverse."""

import asyncio
import gc
import ipaddress
import logging
import sys
import time
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager, AsyncExitStack, suppress
from contextvars import ContextVar

from aiogram import Bot, Dispatcher
from aiogram.exceptions import TelegramAPIError
from aiogram.types import User
from aiohttp import web

from config.clock import Clock
from config.errors import SetupError
from config.logs import create_redactor, setup_logging
from config.settings import Settings
from storage import _lease
from storage._inbox import Inbox
from storage._soundness import CURE, disk_warning, find_damage
from storage.database import DatabaseAway
from storage.engines import sqlite_path
from storage.services import Services, open_services
from transport._engine import Engine
from transport._jobs import JobRunner
from transport._lanes import Lanes
from transport._lifetime import TIDYING, repeating, run_until_stopped
from transport._run import TICK
from transport.dispatcher import BotDispatcher
from transport.polling import Poller
from transport.retries import is_passing, outlast, retry_middleware
from transport.servers import Health, create_metrics_app, listen
from transport.session import create_bot
from transport.webhook import MAX_BODY, Webhook

logger = logging.getLogger(__name__)

DispatcherFactory = Callable[[Services], Dispatcher]

BAD_TOKEN = "BOT_TOKEN was rejected by Telegram. Copy the current token from @BotFather."
PRIVACY_MODE = (
    "Privacy mode is on, so in groups the bot misses mentions and most bare commands. Turn it off "
    "with /setprivacy at @BotFather and add the bot to the group again, or make it an admin there."
)
_SLOW_HOOK = (
    "A start-up hook has run for 10 s, and no update is handled until it returns. "
    "For a loop, use jobs.every or asyncio.create_task."
)
_SAVE_WITHIN = 1.5  # seconds, at a stop
_inboxes: ContextVar[list[Inbox]] = ContextVar("inboxes")  # for a stop that hangs


def run_bot(create_dispatcher: DispatcherFactory, settings: Settings) -> None:
    async def main() -> None:
        async with open_services(settings, Clock(settings)) as services:
            dp = create_dispatcher(services)
            gc.freeze()  # or each full collection would walk all of aiogram's models
            gc.set_threshold(20_000)
            await serve(dp, services)

    def on_deadline() -> int:
        unsaved = sum(len(inbox.unsaved) for inbox in inboxes)
        logger.log(logging.ERROR if unsaved else logging.INFO, "%s", _describe_stop(unsaved))
        return int(bool(unsaved))

    _inboxes.set(inboxes := list[Inbox]())
    setup_logging(settings)
    _warn_about(settings)
    try:
        run_until_stopped(main(), on_deadline, settings.stop_timeout + TIDYING)
    except SetupError as error:
        raise SetupError(*map(create_redactor(settings), error.args)) from None
    except Exception:
        logger.critical("The bot crashed", exc_info=True)  # through the log, which hides secrets
        sys.exit(1)
    if on_deadline():
        sys.exit(1)


def _describe_stop(unsaved: int) -> str:
    if not unsaved:
        return "Stopped"
    return f"Stopped, but the database took no writes: {unsaved} finished updates will repeat"


def _warn_about(settings: Settings) -> None:
    if (path := sqlite_path(settings.database_url)) and (warning := disk_warning(path)):
        logger.warning(warning)
    low_memory = sys.modules.get("entry._low_memory")
    why = getattr(low_memory, "stepped_aside", "bot.py does not begin with `import entry`")
    if settings.low_memory and why:
        logger.warning("LOW_MEMORY is off, as %s", why)


async def serve(dp: Dispatcher, services: Services) -> None:
    """Run until cancelled, then finish what is running."""
    settings, bot = services.settings, create_bot(services.settings)
    bot.session.middleware(retry_middleware)
    inbox = Inbox(services.database, bot.id)
    _inboxes.get([]).append(inbox)
    engine = Engine(dp, bot, inbox, services.metrics)
    engine.time_limit, engine.stop_timeout = settings.handler_timeout, settings.stop_timeout
    lanes = Lanes(engine)
    source = Webhook(engine, lanes, settings) if settings.webhook_url else Poller(engine, lanes)
    health = Health(services.database, create_redactor(settings))
    services.metrics.waiting.set_function(lambda: len(inbox.held))
    services.metrics.oldest.set_function(
        lambda: time.time() - min(inbox.held.values()) if inbox.held else 0
    )

    def hook_data() -> dict[str, object]:
        return {"dispatcher": dp, "bots": (bot,), **dp.workflow_data, "bot": bot}

    async with AsyncExitStack() as stack:
        await stack.enter_async_context(bot.session)
        await _open_ports(stack, services, health, source)
        me = await outlast(lambda: identify(bot))
        await outlast(services.bans.reload)
        complaint = asyncio.get_running_loop().call_later(10, logger.warning, _SLOW_HOOK)
        stack.callback(complaint.cancel)
        await dp.emit_startup(**hook_data())
        complaint.cancel()
        engine.open()
        jobs = JobRunner(services, hook_data)

        stack.push_async_callback(lambda: dp.emit_shutdown(**hook_data()))
        stack.push_async_callback(_save_and_let_go, inbox, lanes)
        await stack.enter_async_context(_housekeeping(services, engine, lanes))
        stack.push_async_callback(lambda: asyncio.gather(engine.drain(), jobs.stop()))
        stack.callback(setattr, health, "problem", lambda: "stopping")

        await source.register(settings.drop_pending_updates)
        health.problem = source.problem
        jobs.start()
        logger.info("Running as @%s, by %s", me.username, source.mode)
        if not me.can_read_all_group_messages:
            logger.warning(PRIVACY_MODE)
        await _run_until_asked_to_stop(source, dp)


async def _open_ports(
    stack: AsyncExitStack, services: Services, health: Health, source: Webhook | Poller
) -> None:
    settings, host = services.settings, services.settings.host
    app = web.Application(client_max_size=MAX_BODY)
    app.router.add_get("/healthz", health.handle)
    if isinstance(source, Webhook):
        app.router.add_route("*", "/{path:.*}", source.handle)
    if settings.webhook_url or settings.port:
        await stack.enter_async_context(listen(app, host, settings.listen_port))
        logger.info("Listening on %s:%d", host, settings.listen_port)
    if settings.webhook_url and _is_loopback(host):
        logger.info(
            "HOST is %s, so only a proxy on this machine can reach the webhook. "
            "In a container or on a hosting platform, set HOST=0.0.0.0.",
            host,
        )
    if port := settings.metrics_port:
        metrics_app = create_metrics_app(services.metrics)
        await stack.enter_async_context(listen(metrics_app, host, port, "METRICS_PORT"))
        logger.info("Serving /metrics on %s:%d", host, port)


def _is_loopback(host: str) -> bool:
    with suppress(ValueError):
        return ipaddress.ip_address(host).is_loopback
    return host == "localhost"


def _housekeeping(
    services: Services, engine: Engine, lanes: Lanes
) -> AbstractAsyncContextManager[None]:
    inspected = False

    async def tick() -> None:
        lanes.tick()

    async def look_for_damage() -> None:
        """At the start, and then for as long as there is damage, which a restore can mend."""
        nonlocal inspected
        if not inspected or services.database.damage:
            await find_damage(services.database)
            if services.database.damage and not inspected:
                logger.error("%s. %s", services.database.damage, CURE)
            inspected = True

    return repeating(
        (0.05, engine.inbox.save),
        (TICK, tick),
        (_lease.RENEW_EVERY, engine.inbox.keep_claims),
        (_lease.RENEW_EVERY, lanes.lease.renew),
        (2, services.bans.reload),  # another replica may have banned someone
        (10, look_for_damage),
        (60, engine.inbox.forget_old),
        (600, engine.fsm.forget_old),
    )


async def _save_and_let_go(inbox: Inbox, lanes: Lanes) -> None:
    with suppress(DatabaseAway, TimeoutError):
        async with asyncio.timeout(_SAVE_WITHIN):
            await inbox.save()
            await inbox.let_go()
            await lanes.lease.release()


async def _run_until_asked_to_stop(source: Webhook | Poller, dp: Dispatcher) -> None:
    asked = dp.stop_requested if isinstance(dp, BotDispatcher) else asyncio.Event()
    running, waiting = asyncio.create_task(source.run()), asyncio.create_task(asked.wait())
    try:
        await asyncio.wait([running, waiting], return_when=asyncio.FIRST_COMPLETED)
        if running.done():
            running.result()  # it returns only when the token is revoked
            raise SetupError(BAD_TOKEN)
    finally:
        running.cancel()
        waiting.cancel()
        await asyncio.wait([running, waiting], timeout=0.5)


async def identify(bot: Bot) -> User:
    try:
        return await bot.me()
    except TelegramAPIError as error:
        if is_passing(error):
            raise
        raise SetupError(BAD_TOKEN) from None
