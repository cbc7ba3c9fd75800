"""Lets one process build many dispatchers from the same module-level routers.

aiogram attaches a router once and for good. The tests and the demo start the bot again and again,
so they put each router back as it was before `create_dispatcher` and the trace changed it.
"""

import importlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, cast

from aiogram import Dispatcher, Router
from aiohttp import web

from ..._delivery.dispatcher import BotDispatcher
from ..._delivery.service import DispatcherFactory
from ..._project import project
from ..._storage.services import Services
from .._naming import owners_modules

SHIPPED = ("aiogram_keel._depend", "aiogram_keel._alerts")

lent: dict[Router, Callable[[], None]] = {}  # and how to put each back
borrowers: set[int] = set()  # a token for each dispatcher that is running


def lend(router: Router) -> None:
    """Remember the router and those inside it as they are, unless they are lent already."""
    if router in lent:
        return
    lists: list[Any] = [router.sub_routers, router.startup.handlers, router.shutdown.handlers]
    for observer in router.observers.values():
        managers = (observer.middleware, observer.outer_middleware)
        lists += [observer.handlers, observer._handler.filters, *(m._middlewares for m in managers)]
    saved, parent = [(each, list(each)) for each in lists], router._parent_router

    def put_back() -> None:
        router._parent_router = parent
        for each, items in saved:
            each[:] = items

    lent[router] = put_back
    for child in list(router.sub_routers):
        lend(child)


def take_back(*routers: Router) -> None:
    for router in [each for root in routers for each in root.chain_tail]:
        if router in lent:
            lent.pop(router)()


def module_level_routers() -> list[Router]:
    values = (each for module in owners_modules() for each in vars(module).values())
    found = (each for each in values if isinstance(each, Router))
    return [router for router in dict.fromkeys(found) if not isinstance(router, Dispatcher)]


@contextmanager
def borrowed_dispatcher(create: DispatcherFactory, services: Services) -> Iterator[Dispatcher]:
    routers = module_level_routers()
    take_back(*routers)  # from a dispatcher that is still running
    for router in routers:
        lend(router)
    borrowers.add(id(services))
    try:
        dp = create(services)
        for router in dp.sub_routers:
            if router not in lent:  # it was made, or first imported, just now
                router._parent_router = None
                lend(router)
                router._parent_router = dp
        yield dp
    finally:
        borrowers.remove(id(services))
        while lent and not borrowers:
            lent.popitem()[1]()


def with_routers(
    create_dispatcher: DispatcherFactory, *routers: Router | web.RouteTableDef
) -> DispatcherFactory:
    """Add routers and routes as a line under "Your routers go here" in bot.py would."""

    def create(services: Services) -> Dispatcher:
        dp = create_dispatcher(services)
        for router in routers:
            if not isinstance(router, Router):
                cast(BotDispatcher, dp).include_routes(router)
            elif router not in dp.chain_tail:  # bot.py may have it already
                take_back(router)
                lend(router)
                dp.include_router(router)
        dp.sub_routers.sort(key=lambda router: router.name in project().built_in)
        return dp

    return create


def built_in_only(create_dispatcher: DispatcherFactory) -> DispatcherFactory:
    """Leave out all that a fork has wired in, so that the tour and inherited tests meet ours."""

    def create(services: Services) -> Dispatcher:
        dp = create_dispatcher(services)
        for ours in [router for router in dp.sub_routers if router.name in project().built_in]:
            keep_built_in(dp)
            keep_built_in(ours)
            getattr(dp, "routes", []).clear()
            hooks = dp.startup.handlers, dp.shutdown.handlers
            for handlers in hooks:
                handlers[:] = [each for each in handlers if is_shipped(each.callback)]
            for name, observer in dp.observers.items():
                for manager in (observer.middleware, observer.outer_middleware):
                    manager._middlewares[:] = filter(is_shipped, manager._middlewares)
                if name != "update":
                    observer.handlers[:] = [h for h in observer.handlers if is_shipped(h.callback)]
                    observer._handler.filters = []
        return dp

    return create


def keep_built_in(parent: Router) -> None:
    for router in [each for each in parent.sub_routers if each.name not in project().built_in]:
        parent.sub_routers.remove(router)
        router._parent_router = None


def is_shipped(callback: object) -> bool:
    module = str(getattr(callback, "__module__", ""))
    libraries = ("aiogram.dispatcher.", "aiogram.fsm.middleware", *SHIPPED)
    return module in project().built_in or module.startswith(libraries)


def example_module(name: str) -> str:
    return f"{Path(project().examples or '').name}.{name}"


def with_example(create_dispatcher: DispatcherFactory, name: str | None) -> DispatcherFactory:
    found = vars(importlib.import_module(example_module(name))) if name else {}
    return with_routers(create_dispatcher, *filter(None, map(found.get, ("router", "routes"))))
