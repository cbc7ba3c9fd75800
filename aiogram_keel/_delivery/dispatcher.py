"""aiogram's Dispatcher, with the little that it needs under this transport."""

import asyncio
from collections.abc import Iterable
from typing import Any

from aiogram import Dispatcher, Router
from aiogram.dispatcher.event.telegram import TelegramEventObserver
from aiohttp import web

# What holds for each handler of a factory that sets no `default_flags` on its dispatcher.
DEFAULT_FLAGS = {"in_order": True, "repeatable": True}


class BotDispatcher(Dispatcher):
    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.stop_requested = asyncio.Event()
        # What holds for a handler that does not set these flags. bot.py turns both off.
        self.default_flags = dict(DEFAULT_FLAGS)
        self.routes: list[web.AbstractRouteDef] = []
        self._is_listening = False
        self._last: Router | None = None

    @property
    def event_observers(self) -> list[TelegramEventObserver]:
        """`dp.message`, `dp.callback_query`, and the same for every other type of update."""
        return [each for name, each in self.observers.items() if name not in ("update", "error")]

    def include_last(self, router: Router) -> Router:
        """Include a router that stays behind all others, even those that are included later."""
        self._last = self.include_router(router)
        return router

    def include_router(self, router: Router) -> Router:
        super().include_router(router)
        self.sub_routers.sort(key=lambda each: each is self._last)
        return router

    def include_routes(self, routes: Iterable[web.AbstractRouteDef]) -> None:
        """Serve these on the bot's port. Each takes the request, and `bot` and the rest by name."""
        if self._is_listening:
            raise RuntimeError("Call include_routes in create_dispatcher: a hook is too late")
        self.routes += [route for route in routes if route not in self.routes]

    async def emit_startup(self, *args: Any, **kwargs: Any) -> None:
        self._is_listening = True
        await super().emit_startup(*args, **kwargs)

    async def stop_polling(self) -> None:
        """Stop the bot as SIGTERM does, under a webhook too. It does not wait for the stop."""
        self.stop_requested.set()
