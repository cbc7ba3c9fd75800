"""The running bot: opens each part in order, and closes them in reverse."""

import asyncio
import gc
import logging
import re
import sys
import time
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager, AsyncExitStack, suppress
from contextvars import ContextVar
from functools import partial
from typing import Any

from aiogram import Bot, Dispatcher
from aiogram.exceptions import TelegramAPIError
from aiogram.types import User

from .. import _sentry
from .._errors import SetupError
from .._logs import create_redactor, setup_logging
from .._project import get_logger, project, resolve
from .._settings.model import Settings
from .._storage.attaching import are_commits_seen
from .._storage.database import DatabaseAway, Transaction
from .._storage.fsm.stops import Stops, stops
from .._storage.fsm.stores import DatabaseStorage
from .._storage.queues.inbox import SAVE_EVERY, Inbox
from .._storage.queues.lease import presence
from .._storage.services import Services
from .._storage.soundness import CURE, disk_warning, find_damage
from .._storage.sql.engines import sqlite_path
from .._texts import translators
from .._timings import Timings, set_timings
from .adoption import FLAGS, adoptions
from .calls.pacing import Pace
from .calls.retries import is_passing, retry_middleware
from .calls.session import create_bot
from .deliveries import Deliveries
from .dispatcher import BotDispatcher
from .failing.logged import noticing_logged_errors
from .http.routes import Routes
from .http.servers import Health, create_app, open_ports
from .jobs.repeating import RepeatingJobs
from .jobs.scheduler import Scheduler
from .jobs.target import JobTarget
from .lanes import Lanes
from .polling import Poller
from .process.keeper import Keeper
from .process.lifetime import TIDYING, repeating, run_until_stopped
from .running.run import TICK
from .runtime import Runtime
from .webhook import Webhook

logger = get_logger("transport.service")

DispatcherFactory = Callable[[Any], Dispatcher]  # it takes the project's services

BAD_TOKEN = "BOT_TOKEN was rejected by Telegram. Copy the current token from @BotFather."
PRIVACY_MODE = (
    "Privacy mode is on, so in groups the bot misses mentions and most bare commands. Turn it off "
    "with /setprivacy at @BotFather and add the bot to the group again, or make it an admin there."
)
_CURES = {
    "CertificateError": "Install that server's root certificate, or name it in SSL_CERT_FILE.",
    "WRONG_VERSION_NUMBER": "That server has no TLS: begin TELEGRAM_API_URL with http://.",
    "not from a Bot API": "Correct TELEGRAM_API_URL, or the proxy in front of that server.",
    "ProxyError: .*(407|(?i:auth))": "Correct the user and the password in PROXY_URL.",
}
_SLOW_HOOK = (
    "A start-up hook has run for 10 s, and no update is handled until it returns. "
    "For a loop, use jobs.every or asyncio.create_task."
)
_SAVE_WITHIN = 1.5  # seconds, at a stop
_inboxes: ContextVar[list[Inbox]] = ContextVar("inboxes")  # for a stop that hangs


def run_bot(
    create_dispatcher: DispatcherFactory, settings: Settings, *, timings: Timings | None = None
) -> None:
    async def main() -> None:
        clock, open_services = resolve(project().clock)(settings), resolve(project().open_services)
        async with open_services(settings, clock, timings=timings or project().timings) as services:
            dp = create_dispatcher(services)
            gc.freeze()  # or each full collection would walk all of aiogram's models
            gc.set_threshold(50_000)
            await serve(dp, services)

    def on_deadline() -> int:
        unsaved = sum(len(inbox.unsaved) for inbox in inboxes)
        logger.log(logging.ERROR if unsaved else logging.INFO, "%s", _describe_stop(unsaved))
        return int(bool(unsaved))

    _inboxes.set(inboxes := list[Inbox]())
    setup_logging(settings)
    warn_about(settings)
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


def warn_about(settings: Settings) -> None:
    if (path := sqlite_path(settings.database_url)) and (warning := disk_warning(path)):
        logger.warning(warning)
    low_memory = sys.modules.get("aiogram_keel._cli.low_memory")
    why = getattr(low_memory, "stepped_aside", "the project is not handed over first")
    if settings.low_memory and why:
        logger.warning("LOW_MEMORY is off, as %s", why)


async def serve(
    dp: Dispatcher,
    services: Services,
    *,
    default_port: int = 8080,
    is_live: bool = True,
    on_listening: Callable[[int | None], object] = lambda _port: None,
) -> None:
    """Run until cancelled, then finish what is running."""
    async with AsyncExitStack() as stack:
        if adoption := adoptions.get(dp):
            bot, data = adoption.attach(stack, services, is_live), adoption.arguments
        else:
            bot = await stack.enter_async_context(create_bot(services.settings))
            data = partial(_arguments, dp, bot, services.settings, is_live)
        await _serve(stack, dp, bot, services, data, default_port, on_listening)


async def _serve(
    stack: AsyncExitStack,
    dp: Dispatcher,
    bot: Bot,
    services: Services,
    data: Callable[..., dict[str, Any]],
    default_port: int,
    on_listening: Callable[[int | None], object],
) -> None:
    settings, timings, adoption = services.settings, services.database.timings, adoptions.get(dp)
    set_timings(bot, timings)
    _sentry.prepare(create_redactor(settings))
    bot.session.middleware(retry_middleware)
    pace = Pace(services.limiter, lambda: services.jobs.schedule.is_paced())
    bot.session.middleware(pace)
    stops.set(Stops(bot, services.fsm_storage))
    schedule = services.jobs.schedule
    inbox = Inbox(services.database, bot.id)
    _inboxes.get([]).append(inbox)
    runtime = Runtime(dp, bot, inbox, services.metrics)
    runtime.time_limit, runtime.stop_timeout = settings.handler_timeout, settings.stop_timeout
    runtime.kept = kept = services.failures.kept
    runtime.albums_at_once = settings.albums_at_once
    if adoption:
        runtime.default_flags, runtime.sees_commits = FLAGS, are_commits_seen(adoption.sessions)
        vars(runtime).update(adoption.options, apologises=False)
    lanes, routes, jobs = Lanes(runtime), Routes(runtime, data), RepeatingJobs(services, kept, data)
    runtime.job_target = partial(JobTarget, schedule, services.metrics, data, lanes)
    webhook = Webhook(runtime, lanes, settings) if settings.webhook_url else None
    if webhook:
        webhook.deliveries = Deliveries(services)
    source = webhook or Poller(runtime, lanes)
    health = Health(services.database, create_redactor(settings))
    health.redis = pace.link
    services.metrics.waiting.set_function(lambda: len(inbox.held))
    services.metrics.kept.set_function(lambda: kept.count)
    services.metrics.oldest.set_function(
        lambda: time.time() - min(inbox.held.values()) if inbox.held else 0
    )

    if not sqlite_path(settings.database_url):  # there, the file's locks say so
        await stack.enter_async_context(repeating((timings.lease / 2, presence(services.database))))
    app = create_app(health, webhook, routes)
    on_listening(await open_ports(stack, services, app, default_port))
    set_up_by = time.monotonic() + timings.set_up_within
    me = await runtime.outlast(partial(_identify_or_give_up, bot, set_up_by))
    for _, reload in schedule.refreshers:
        await runtime.outlast(reload)
    complaint = asyncio.get_running_loop().call_later(10, logger.warning, _SLOW_HOOK)
    stack.callback(complaint.cancel)
    if not adoption:
        _warn_of_taken_names(dp, services)
    await dp.emit_startup(**data())
    complaint.cancel()
    _sentry.prepare(create_redactor(settings))  # a hook may have set it up
    await runtime.outlast(schedule.store_crons)
    await runtime.fsm.catch_up()
    await runtime.outlast(kept.is_any_asked)  # which also reads the kept requests
    if settings.keep_logged_errors:
        stack.enter_context(noticing_logged_errors())
    runtime.open()
    routes.is_open = True

    stack.push_async_callback(lambda: dp.emit_shutdown(**data()))
    stack.push_async_callback(_save_and_let_go, inbox, lanes)
    await stack.enter_async_context(_housekeeping(services, runtime, lanes, pace))
    stack.enter_context(Keeper(runtime, settings.database_url).running())
    stack.push_async_callback(lambda: asyncio.gather(runtime.drain(), jobs.stop()))
    stack.callback(setattr, health, "problem", lambda: "stopping")

    await source.register(settings.drop_pending_updates)
    health.problem = source.problem
    jobs.start()
    scheduler = Scheduler(kept, lanes, pace, source.is_serving, source.is_caught_up, jobs.ask)
    scheduling = asyncio.create_task(scheduler.run())
    stack.push_async_callback(_let_finish, scheduling, schedule.changed, runtime)
    if adoption and isinstance(source, Poller):
        stack.push_async_callback(source.hand_back)
    logger.info("Running as @%s, by %s", me.username, source.mode)
    if not (me.can_read_all_group_messages or adoption):
        logger.warning(PRIVACY_MODE)
    await _run_until_asked_to_stop(source, runtime)


def _warn_of_taken_names(dp: Dispatcher, services: Services) -> None:
    kinds = {name: type(service) for name, service in vars(services).items()}
    for name, value in dp.workflow_data.items():
        is_replaced = not isinstance(value, kinds.get(name, object))
        if is_replaced or name in ("db", "session", "tr", "sender"):
            logger.error('dp["%s"] has a name that the bot uses itself. Rename yours.', name)


def _arguments(
    dp: Dispatcher,
    bot: Bot,
    settings: Settings,
    is_live: bool,
    db: Transaction | None = None,
    is_ours: bool = False,
) -> dict[str, Any]:
    """What hooks, jobs and routes can take by name. They have no user to give the language."""
    tr = translators(settings.parse_mode)[settings.default_language]
    data = {"dispatcher": dp, "bots": (bot,), "tr": tr, "is_live": is_live}
    data |= dp.workflow_data | {"bot": bot}
    return data | ({"db": db, "session": db.session} if db else {})


async def _let_finish(
    scheduling: asyncio.Task[None], wake: asyncio.Event, runtime: Runtime
) -> None:
    """A query that is cancelled costs its connection, so the scheduler may end its round."""
    runtime.stopping = True
    wake.set()
    await asyncio.wait([scheduling], timeout=0.3)
    scheduling.cancel()


def _housekeeping(
    services: Services, runtime: Runtime, lanes: Lanes, pace: Pace
) -> AbstractAsyncContextManager[None]:
    inspected = False

    async def tick() -> None:
        lanes.tick()

    async def list_dialogs() -> None:
        if isinstance(runtime.fsm, DatabaseStorage):
            await runtime.fsm.known.keep_up(
                lanes.lease, is_polling=not services.settings.webhook_url
            )

    async def look_for_damage() -> None:
        """At the start, and then for as long as there is damage, which a restore can mend."""
        nonlocal inspected
        if not inspected or services.database.damage:
            await find_damage(services.database)
            if services.database.damage and not inspected:
                logger.error("%s. %s", services.database.damage, CURE)
            inspected = True

    return repeating(
        (SAVE_EVERY, runtime.inbox.save_when_due),
        (TICK, tick),
        (0.25, pace.make_up),
        (0.5, list_dialogs),
        (runtime.timings.renew_every, runtime.inbox.keep_claims),
        (runtime.timings.renew_every, lanes.lease.renew),
        *services.jobs.schedule.refreshers,
        (2, runtime.fsm.catch_up),
        (10, look_for_damage),
        (60, runtime.inbox.forget_old),
        (60, services.failures.kept.forget_old),
        (600, runtime.fsm.forget_old),
    )


async def _save_and_let_go(inbox: Inbox, lanes: Lanes) -> None:
    with suppress(DatabaseAway, TimeoutError):
        async with asyncio.timeout(_SAVE_WITHIN):
            await inbox.save()
            await inbox.let_go()
            await lanes.lease.release()


async def _run_until_asked_to_stop(source: Webhook | Poller, runtime: Runtime) -> None:
    asked = runtime.dp.stop_requested if isinstance(runtime.dp, BotDispatcher) else asyncio.Event()
    running, waiting = asyncio.create_task(source.run()), asyncio.create_task(asked.wait())
    try:
        await asyncio.wait([running, waiting], return_when=asyncio.FIRST_COMPLETED)
        if running.done():
            running.result()  # it returns only when the server has turned the bot away
            raise SetupError(_explain_refusal(runtime.refusal))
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
        raise SetupError(_explain_refusal(error.message)) from None


def _explain_refusal(words: str) -> str:
    if "logged out" in words.lower():
        return (
            "The bot has logged out of this Bot API server. Set TELEGRAM_API_URL to the one that "
            "it has moved to. Telegram's own takes it back ten minutes after a logOut."
        )
    if "api-id" in words:
        return (
            "The server at TELEGRAM_API_URL has a bad --api-id or --api-hash. "
            "Take them from my.telegram.org, and restart that server."
        )
    if re.search("(?i)unauthorized|not found|token", words):
        return BAD_TOKEN
    return f"The Bot API server refuses getMe: {words}. Check TELEGRAM_API_URL and that server."


async def _identify_or_give_up(bot: Bot, deadline: float) -> User:
    """An outage is waited out. A fault in the set-up is not."""
    try:
        return await identify(bot)
    except TelegramAPIError as error:
        for sign, cure in _CURES.items():
            if re.search(sign, error.message) and time.monotonic() > deadline:
                raise SetupError(f"Telegram cannot be reached ({error.message}). {cure}") from None
        raise
