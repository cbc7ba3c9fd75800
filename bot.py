"""The wiring: every middleware and router, in the order that they run."""

import config  # noqa: F401 (first, as it acts before aiogram takes seconds to load)

from aiogram import Dispatcher, Router

from aiogram_keel import BotDispatcher, Keel, setup_depend_tool
from filters.content import is_not_chatter, is_ordinary
from handlers import admin, checkin, errors, failures, forwards, greetings, group_games, photos
from handlers import report, start, unknown, usernames
from middlewares import album, ban, counter, language, log_context, long_operation, sender
from middlewares import throttling, timing, transaction, weekend
from storage.services import Services


def create_dispatcher(services: Services) -> Dispatcher:
    # Handlers, filters and dependencies can take any of the services by its name.
    dp = BotDispatcher(name="dispatcher", storage=services.fsm_storage, **vars(services))
    # A slow handler lets its chat go on, and one that has committed is not run again after a
    # crash. A handler can ask for the opposite with these flags.
    # See aiogram_keel/docs/handlers.md#flags
    dp.default_flags = {"in_order": False, "repeatable": False}

    # Outer middlewares run for every update, before any filter.
    dp.update.outer_middleware(log_context.LogContextMiddleware())
    dp.update.outer_middleware(counter.CounterMiddleware())
    dp.update.outer_middleware(sender.SenderMiddleware())
    dp.update.outer_middleware(ban.BanMiddleware(services.bans))
    dp.update.outer_middleware(language.LanguageMiddleware(services.settings.default_language))
    dp.update.outer_middleware(transaction.transaction_middleware)

    # Inner middlewares run around the handler that was chosen, and can read its flags.
    for observer in dp.event_observers:
        observer.middleware(throttling.RateLimitMiddleware(services.limiter))
        observer.middleware(throttling.HandlerLimitMiddleware(services.limiter))
        observer.middleware(timing.TimingMiddleware(services.metrics))
    setup_depend_tool(dp)
    for observer in dp.event_observers:  # after the guards, so that a refusal shows no chat action
        observer.middleware(long_operation.LongOperationMiddleware())

    failures.add_buttons(dp)  # an alert's Retry and Drop
    # HTTP routes of your own go with your routers, as in: dp.include_routes(mine.routes)
    # Your routers go here, as in: dp.include_router(mine.router)

    # The built-in routers come last. The first handler that matches wins.
    features = dp.include_last(Router(name="features"))
    features.message.filter(is_not_chatter, is_ordinary)
    features.message.middleware(album.AlbumMiddleware(services.limiter))
    features.callback_query.outer_middleware(weekend.WeekendCallbackMiddleware())
    features.include_routers(
        start.create_router(),
        group_games.create_router(),
        checkin.create_router(services.clock),
        admin.create_router(),
        failures.create_router(),
        report.create_router(),
        unknown.create_router(),
        forwards.create_router(),
        usernames.create_router(),
        photos.create_router(),
        greetings.create_router(services.settings),
        errors.create_router(),
    )
    return dp


if __name__ == "__main__":
    Keel(create_dispatcher).main()
