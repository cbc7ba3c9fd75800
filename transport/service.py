"""The running bot: opens each part in order, and closes them in reverse."""

import gc
import json
import logging
import sys
from collections.abc import Callable
from contextlib import AsyncExitStack

from aiogram import Bot, Dispatcher
from aiogram.exceptions import TelegramAPIError
from aiogram.types import User
from aiohttp import web

from config.clock import Clock
from config.errors import SetupError
from config.logs import create_redactor, setup_logging
from config.settings import Settings
from storage.inbox import Inbox
from storage.services import Services, open_services
from transport.lanes import Lanes
from transport.lifetime import every, run_until_stopped
from transport.polling import Poller
from transport.processor import Processor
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


def run_bot(create_dispatcher: DispatcherFactory, settings: Settings) -> None:
    async def main() -> None:
        async with open_services(settings, Clock(settings)) as services:
            dp = create_dispatcher(services)
            gc.freeze()  # or each full collection would walk all of aiogram's models
            gc.set_threshold(20_000)
            await serve(dp, services)

    setup_logging(settings)
    try:
        run_until_stopped(main())
    except SetupError as error:
        raise SetupError(*map(create_redactor(settings), error.args)) from None
    except Exception:
        logger.critical("The bot crashed", exc_info=True)  # through the log, which hides secrets
        sys.exit(1)
    logger.info("Stopped")


async def serve(dp: Dispatcher, services: Services) -> None:
    """Run until cancelled, then finish what is running."""
    settings, bot = services.settings, create_bot(services.settings)
    bot.session.middleware(retry_middleware)
    inbox = Inbox(services.database, bot.id)
    processor = Processor(dp, bot, inbox, services.metrics)
    lanes = Lanes(processor)
    source = (
        Webhook(processor, lanes, settings) if settings.webhook_url else Poller(processor, lanes)
    )
    health = Health(services.database, create_redactor(settings))
    hook_data = {"dispatcher": dp, "bot": bot, **dp.workflow_data}

    async with AsyncExitStack() as stack:
        enter = stack.enter_async_context
        await enter(bot.session)
        app = web.Application(client_max_size=MAX_BODY)
        app.router.add_get("/healthz", health.handle)
        if isinstance(source, Webhook):
            app.router.add_route("*", "/{path:.*}", source.handle)
        if settings.webhook_url or settings.port:
            await enter(listen(app, settings.host, settings.listen_port))
        if settings.metrics_port:
            metrics_app = create_metrics_app(services.metrics)
            await enter(listen(metrics_app, settings.host, settings.metrics_port, "METRICS_PORT"))

        me = await outlast(lambda: identify(bot))
        await outlast(services.bans.reload)
        await dp.emit_startup(**hook_data)
        stack.push_async_callback(dp.emit_shutdown, **hook_data)
        await enter(every(2, services.bans.reload))  # another replica may have banned someone
        await enter(every(60, inbox.forget_old))
        await enter(every(0.05, inbox.save_finished))
        stack.push_async_callback(processor.drain)
        stack.callback(setattr, health, "problem", lambda: "stopping")

        for payload in (await outlast(inbox.load)).values():
            lanes.add(payload, json.loads(payload))
        await source.register(settings.drop_pending_updates)
        health.problem = source.problem
        logger.info("Running as @%s, by %s", me.username, source.mode)
        if not me.can_read_all_group_messages:
            logger.warning(PRIVACY_MODE)
        await source.run()  # it returns only when the token is revoked
        raise SetupError(BAD_TOKEN)


async def identify(bot: Bot) -> User:
    try:
        return await bot.me()
    except TelegramAPIError as error:
        if is_passing(error):
            raise
        raise SetupError(BAD_TOKEN) from None
