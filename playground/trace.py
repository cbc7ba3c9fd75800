"""Records the way of each update, by wrapping whatever a dispatcher has registered."""

import inspect
import reprlib
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path
from typing import Any

from aiogram import Bot, Dispatcher, Router
from aiogram.dispatcher.event.bases import UNHANDLED, SkipHandler
from aiogram.dispatcher.event.handler import FilterObject, HandlerObject
from aiogram.dispatcher.event.telegram import TelegramEventObserver
from aiogram.dispatcher.middlewares.manager import MiddlewareManager
from aiogram.filters import Command, CommandObject
from aiogram.filters.callback_data import CallbackQueryFilter
from aiogram.methods import TelegramMethod
from aiogram.types import Chat, PhotoSize, TelegramObject, User
from cachetools import FIFOCache

from middlewares import Data, Handler
from middlewares.depend import Dependency, DependExit, Resolver, name_of

ROOT = Path(__file__).parent.parent


@dataclass
class Step:
    kind: str  # update, outer, router, match, filter, inner, dependency, handler or call
    name: str
    about: str = ""
    outcome: str = "ok"  # or no, stopped, skipped, or the name of an error
    passed: dict[str, str] = field(default_factory=dict)
    ms: float = 0
    steps: list["Step"] = field(default_factory=list)

    def walk(self) -> Iterator["Step"]:
        yield self
        for step in self.steps:
            yield from step.walk()


current: ContextVar[Step | None] = ContextVar("step", default=None)


@contextmanager
def record(kind: str, name: str, about: str = "") -> Iterator[Step]:
    step, started = Step(kind, name, about), time.perf_counter()
    if parent := current.get():
        parent.steps.append(step)
    token = current.set(step)
    try:
        yield step
    except BaseException as error:
        step.outcome = "skipped" if isinstance(error, SkipHandler) else type(error).__name__
        raise
    finally:
        step.ms = (time.perf_counter() - started) * 1000
        current.reset(token)


def brief(value: object) -> str:
    match value:
        case User() | Chat():
            return f"{value.full_name} ({value.id})"
        case PhotoSize():
            return f"{value.width} × {value.height}"
        case CommandObject():
            return reprlib.repr(value.text)
        case list() | tuple():
            return f"[{', '.join(map(brief, value[:8]))}{', …' if value[8:] else ''}]"
        case None | str() | int() | float():
            return reprlib.repr(value)
        case date():
            return str(value)
    return getattr(value, "__name__", type(value).__name__)


def place_of(function: Any) -> str:
    code = getattr(inspect.unwrap(getattr(function, "func", function)), "__code__", None)
    if not code:
        return ""
    path = Path(code.co_filename)
    shown = path.relative_to(ROOT).as_posix() if path.is_relative_to(ROOT) else path.name
    return f"{shown}:{code.co_firstlineno}"


def filter_name(item: FilterObject) -> str:
    callback = item.callback
    if item.magic is not None:
        return "F (a magic filter)"
    if inspect.isroutine(callback):
        return name_of(callback)
    if isinstance(callback, Command):
        arguments: Any = [getattr(name, "pattern", name) for name in callback.commands]
    elif isinstance(callback, CallbackQueryFilter):
        arguments = [callback.callback_data]
    else:
        arguments = getattr(callback, "__dict__", {}).values()
    return f"{name_of(callback)}({', '.join(map(brief, arguments))})"


class TracedFilter(FilterObject):
    async def call(self, *args: Any, **kwargs: Any) -> Any:
        with record("filter", filter_name(self)) as step:
            result = await super().call(*args, **kwargs)
            step.outcome = "ok" if result else "no"
            if isinstance(result, dict):
                step.passed = {name: brief(value) for name, value in result.items()}
            return result


class TracedHandler(HandlerObject):
    async def check(self, *args: Any, **kwargs: Any) -> tuple[bool, dict[str, Any]]:
        with record("match", name_of(self.callback)) as step:
            matches, data = await super().check(*args, **kwargs)
            step.outcome = "ok" if matches else "no"
            return matches, data

    async def call(self, *args: Any, **kwargs: Any) -> Any:
        with record("handler", name_of(self.callback), place_of(self.callback)):
            return await super().call(*args, **kwargs)


class TracedResolver(Resolver):
    async def call(self, dependency: Dependency, arguments: Data) -> Any:
        with record("dependency", name_of(dependency), place_of(dependency)) as step:
            result = await super().call(dependency, arguments)
            if isinstance(result, DependExit):
                step.outcome = "stopped"
            elif result is not None:
                step.passed = {"result": brief(result)}
            return result


def traced_middleware(kind: str, middleware: Any) -> Any:
    about = (middleware.__doc__ or "").strip().partition("\n")[0]

    async def traced(handler: Handler, event: TelegramObject, data: Data) -> Any:
        before = dict(data)

        async def onward(event: TelegramObject, data: Data) -> Any:
            step.outcome = "ok"
            changed = (
                name for name in data if name not in before or data[name] is not before[name]
            )
            step.passed = {name: brief(data[name]) for name in changed}
            return await handler(event, data)

        with record(kind, name_of(middleware), about) as step:
            step.outcome = "stopped"
            return await middleware(onward, event, data)

    return traced


def traced_router(router: Router) -> Any:
    async def traced(handler: Handler, event: TelegramObject, data: Data) -> Any:
        with record("router", router.name) as step:
            result = await handler(event, data)
            step.outcome = "no" if result is UNHANDLED else "ok"
            return result

    return traced


def traced_filters(filters: list[FilterObject] | None) -> list[FilterObject]:
    return [TracedFilter(f.callback if f.magic is None else f.magic) for f in filters or []]


def wrap_middlewares(manager: MiddlewareManager, kind: str, *first: Any) -> None:
    originals = list(manager)
    for middleware in originals:
        manager.unregister(middleware)
    for middleware in (*first, *(traced_middleware(kind, each) for each in originals)):
        manager.register(middleware)


def wrap_observer(observer: TelegramEventObserver) -> None:
    wrap_middlewares(observer.outer_middleware, "outer", traced_router(observer.router))
    wrap_middlewares(observer.middleware, "inner")
    observer.handlers[:] = [
        TracedHandler(handler.callback, traced_filters(handler.filters), handler.flags)
        for handler in observer.handlers
    ]
    root = observer._handler
    root.filters = traced_filters(root.filters)


class Recorder:
    """Register `attach` as a dispatcher's last start-up hook."""

    def __init__(self) -> None:
        self.traces: FIFOCache[int, Step] = FIFOCache(100)

    async def attach(self, dispatcher: Dispatcher, bot: Bot) -> None:
        bot.session.middleware(self.record_call)
        for middleware in dispatcher.workflow_data.get("depend_tool", {}).values():
            middleware.resolver = TracedResolver
        wrap_middlewares(dispatcher.update.outer_middleware, "outer", self.record_update)
        wrap_middlewares(dispatcher.update.middleware, "inner")
        for router in dispatcher.chain_tail:
            for name, observer in router.observers.items():
                if name != "update":
                    wrap_observer(observer)

    async def record_update(self, handler: Handler, update: Any, data: Data) -> Any:
        try:
            with record("update", update.event_type) as step:
                self.traces[update.update_id] = step
                return await handler(update, data)
        finally:
            current.set(step)  # a method that the handler returned is sent after this

    async def record_call(self, make_request: Any, bot: Bot, method: TelegramMethod[Any]) -> Any:
        with record("call", method.__api_method__):
            return await make_request(bot, method)


def verdict(trace: Step) -> str:
    """Who answered the update or stopped it, in plain words."""
    steps = list(trace.walk())
    sent = any(step.kind == "call" and step.outcome == "ok" for step in steps)
    silence = "" if sent else " The bot stays silent."
    known = ("ok", "no", "stopped", "skipped")
    if failed := [step for step in steps if step.outcome not in known]:
        return f"{failed[-1].name} failed with {failed[-1].outcome}.{silence}"
    if stopped := [step for step in steps if step.outcome == "stopped"]:
        step = stopped[-1]
        if step.kind == "dependency":
            return f"The dependency {step.name} stopped it before the handler ran.{silence}"
        return f"The {step.kind} middleware {step.name} stopped it, so no handler ran.{silence}"
    if handlers := [step for step in steps if step.kind == "handler" and step.outcome == "ok"]:
        return f"The handler {handlers[-1].name} took it{'' if sent else ', and sent nothing'}."
    refusals = [step.name for step in steps if step.kind == "filter" and step.outcome == "no"]
    who = f"the filter {refusals[0]}" if len(refusals) == 1 else f"{len(refusals)} filters"
    return f"No handler wanted it: {who} said no.{silence}"
