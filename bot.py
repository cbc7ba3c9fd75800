"""The entry, and the only wiring: every middleware and router, in the order that they run."""

from config import cli

if __name__ == "__main__":
    cli.prepare_process()  # first, as importing aiogram takes seconds
    args = cli.parse_args()

import sys

from aiogram import Dispatcher, Router

from config.errors import SetupError
from config.settings import Settings, load
from filters.content import is_not_chatter
from handlers import (
    admin,
    checkin,
    errors,
    forwards,
    greetings,
    group_games,
    photos,
    report,
    start,
    unknown,
    usernames,
)
from middlewares.album import AlbumMiddleware
from middlewares.ban import BanMiddleware
from middlewares.counter import CounterMiddleware
from middlewares.depend import setup_depend_tool
from middlewares.language import LanguageMiddleware
from middlewares.log_context import LogContextMiddleware
from middlewares.long_operation import LongOperationMiddleware
from middlewares.sender import SenderMiddleware
from middlewares.throttling import HandlerLimitMiddleware, RateLimitMiddleware
from middlewares.timing import TimingMiddleware
from middlewares.transaction import transaction_middleware
from middlewares.weekend import WeekendCallbackMiddleware
from storage.services import Services
from transport.check import run_check
from transport.service import run_bot


def create_dispatcher(services: Services) -> Dispatcher:
    settings, clock = services.settings, services.clock
    # Handlers, filters and dependencies can take any of the services by its name.
    dp = Dispatcher(name="dispatcher", storage=services.fsm_storage, **vars(services))

    # Outer middlewares run for every update, before any filter.
    dp.update.outer_middleware(LogContextMiddleware())
    dp.update.outer_middleware(CounterMiddleware())
    dp.update.outer_middleware(SenderMiddleware())
    dp.update.outer_middleware(BanMiddleware(services.bans))
    dp.update.outer_middleware(LanguageMiddleware(settings.default_language))
    dp.update.outer_middleware(RateLimitMiddleware(services.limiter))
    dp.callback_query.outer_middleware(WeekendCallbackMiddleware(clock))

    # Routers are tried in this order, and the first handler that matches wins.
    features = dp.include_router(Router(name="features"))
    features.message.filter(is_not_chatter)  # a router that wants group chatter goes on `dp`
    features.include_routers(
        start.create_router(),
        group_games.create_router(),
        checkin.create_router(clock),
        admin.create_router(),
        report.create_router(),
        unknown.create_router(),  # new commands and buttons go above this line
        forwards.create_router(),
        usernames.create_router(),
        photos.create_router(),
        greetings.create_router(settings),
        errors.create_router(),
    )

    # Inner middlewares run around the handler that was chosen, and can read its flags.
    for observer in (dp.message, dp.callback_query):
        observer.middleware(AlbumMiddleware(services.limiter))
        observer.middleware(HandlerLimitMiddleware(services.limiter))
        observer.middleware(TimingMiddleware(services.metrics))
        observer.middleware(transaction_middleware)
    setup_depend_tool(dp)
    for observer in (dp.message, dp.callback_query):
        observer.middleware(LongOperationMiddleware())  # after the guards: a refusal shows none
    return dp


if __name__ == "__main__":
    try:
        if args.command == "demo":
            from playground.demo import run_demo

            run_demo(create_dispatcher, args.once, args.env_file)
        elif args.command == "check":
            run_check(load(Settings, args.env_file))
        else:
            run_bot(create_dispatcher, load(Settings, args.env_file))
    except SetupError as error:
        sys.exit(str(error))
