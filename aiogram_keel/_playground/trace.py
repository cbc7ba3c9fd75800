"""Records the way of each update, by wrapping whatever a dispatcher has registered."""

import json
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

from aiogram import Bot, Dispatcher, Router
from aiogram.dispatcher.event.bases import UNHANDLED, SkipHandler
from aiogram.dispatcher.event.handler import FilterObject, HandlerObject
from aiogram.dispatcher.event.telegram import TelegramEventObserver
from aiogram.dispatcher.middlewares.manager import MiddlewareManager
from aiogram.methods import TelegramMethod
from aiogram.types import TelegramObject
from pydantic import BaseModel

from .._delivery.api.requests import encode
from .._delivery.running.run import current_run
from .._depend import Data, Dependency, DependExit, Handler, Resolver, name_of
from .._storage.work import current as whose
from .._storage.work import current_unit, may_wait
from ._naming import brief, describe_failure, filter_name, place_of
from .simulator._server import CAUSE

_MAX_STEPS = 300  # under one step: a broadcast makes calls without end
UNTRACED = ("aiogram_keel._delivery.", "aiogram_keel._released")
T = TypeVar("T")
MOST = 100  # traces of updates, and as many of jobs and routes, whose ids are negative
_FINE = ("ok", "no", "stopped", "skipped")


class Latest(dict[int, T]):
    """A frequent job pushes out no update's trace."""

    def __setitem__(self, work_id: int, value: T) -> None:
        super().__setitem__(work_id, value)
        if len(self) > MOST:
            for old in [each for each in self if (each < 0) == (work_id < 0)][:-MOST]:
                del self[old]


@dataclass
class Step:
    kind: str  # update, outer, router, match, filter, inner, dependency, handler, job, route, call
    name: str
    about: str = ""
    outcome: str = "ok"  # or no, stopped, skipped, or the name of an error
    passed: dict[str, str] = field(default_factory=dict)
    ms: float = 0
    steps: list["Step"] = field(default_factory=list)
    detail: dict[str, Any] = field(default_factory=dict)  # JSON that the page shows on request
    failure: dict[str, str] | None = None  # of an update: the message, and the line at fault

    def walk(self) -> Iterator["Step"]:
        yield self
        for step in self.steps:
            yield from step.walk()


current: ContextVar[Step | None] = ContextVar("step", default=None)
_work: ContextVar[dict[str, Any] | None] = ContextVar("work", default=None)  # a job or a route


@contextmanager
def record(kind: str, name: str, about: str = "") -> Iterator[Step]:
    step, started = Step(kind, name, about), time.perf_counter()
    if (parent := current.get()) and len(parent.steps) < _MAX_STEPS:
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


class TracedFilter(FilterObject):
    @cached_property
    def label(self) -> str:
        return filter_name(self)

    async def call(self, *args: Any, **kwargs: Any) -> Any:
        with record("filter", self.label) as step:
            result = await super().call(*args, **kwargs)
            step.outcome = "ok" if result else "no"
            if isinstance(result, dict):
                step.passed = {name: brief(value) for name, value in result.items()}
            return result


class TracedHandler(HandlerObject):
    async def check(self, *args: Any, **kwargs: Any) -> tuple[bool, dict[str, Any]]:
        with record("match", name_of(self.callback), place_of(self.callback)) as step:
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
    if str(getattr(middleware, "__module__", "")).startswith((*UNTRACED, __name__)):
        return middleware  # the machinery's own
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

    vars(traced)["__wrapped__"] = middleware
    return traced


def traced_router(router: Router) -> Any:
    name = router.name
    if name == hex(id(router)):  # it was given none, so call it after its handlers' module
        callbacks = (h.callback for each in router.observers.values() for h in each.handlers)
        name = str(getattr(next(callbacks, None), "__module__", "a router"))

    async def traced(handler: Handler, event: TelegramObject, data: Data) -> Any:
        with record("router", name) as step:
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
    if any(getattr(each, "__qualname__", "").startswith("traced_router") for each in originals):
        first = ()  # another recorder has been here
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
        self.traces = Latest[Step]()
        self._offset: Callable[[], float] = float  # of the bot's clock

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
        if (outer := current.get()) and outer.kind == "update" and not outer.ms:
            self.traces[update.update_id] = outer  # another recorder has begun it
            return await handler(update, data)
        current.set(None)
        try:
            with record("update", update.event_type) as step:
                run = current_run()  # a retry has an id of its own
                self.traces[run.update_id if run and run.event is update else update.update_id] = (
                    step
                )
                result = await handler(update, data)
                if changes := _fsm_changes(data.get("raw_state")):
                    step.detail["FSM changes"] = changes
                return result
        finally:
            current.set(step)  # a returned answer, and error handlers, come after this

    @contextmanager
    def record_work(self, work_id: int, kind: str, name: str) -> Iterator[None]:
        """A job or a route has no filters or middlewares, so its trace is it and its calls."""
        current.set(None)
        _work.set({"id": work_id, "kind": kind, "name": name})
        kind = kind.replace("round", "job")
        with record("update", kind) as self.traces[work_id], record(kind, name):
            yield

    async def record_call(self, make_request: Any, bot: Bot, method: TelegramMethod[Any]) -> Any:
        parent, work = current.get(), _work.get() or {"id": getattr(whose.get(), "update_id", None)}
        cause = work | {"offset": self._offset(), "is_progress": not may_wait.get()}
        tagged = method.model_copy(update={CAUSE: cause})
        if not parent or parent.kind == "call":
            return await make_request(bot, tagged)
        with record("call", method.__api_method__) as step:
            step.detail["Parameters"] = encode(method, bot)[0]
            try:
                result = await make_request(bot, tagged)
            except Exception as error:
                step.about = getattr(error, "message", "") or str(error)
                raise
            step.detail["Result"] = _as_json(result)
            return result

    def note_end(self, update_id: int, outcome: str, error: BaseException | None) -> None:
        """An update that could not be parsed has no trace until now."""
        trace = self.traces.setdefault(update_id, Step("update", outcome))
        trace.about = outcome
        trace.failure = describe_failure(error) if error else None


def _as_json(result: Any) -> Any:
    if isinstance(result, list):
        return [_as_json(each) for each in result[:20]]
    if not isinstance(result, BaseModel):
        return result
    fields = result.model_dump(exclude_none=True, exclude_unset=True, by_alias=True, warnings=False)
    return json.loads(json.dumps(fields, default=str))


def _fsm_changes(state_before: str | None) -> dict[str, Any]:
    db, changes = current_unit(), dict[str, Any]()
    for (_storage, key), value in db.fsm.items() if db else ():
        label = key.rpartition(":default:")[2]  # "state" or "data", unless a library made the key
        if key.endswith(":state"):
            changes[label] = f"{state_before} → {value.text}"
        else:
            changes[label] = json.loads(value.text or "{}")
    return changes


def verdict(trace: Step) -> str:
    """Who answered the update or stopped it, in plain words."""
    steps = list(trace.walk())
    sent = any(s.kind == "call" and s.outcome == "ok" and s.name[:3] != "get" for s in steps)
    silence = "" if sent else " The bot stays silent."
    handlers = [step for step in steps if step.kind == "handler" and step.outcome != "skipped"]
    if trace.failure:
        calls = [step for step in steps if step.kind == "call" and step.outcome not in _FINE]
        if trace.about == "refused" and calls:
            return f"Telegram refused {calls[0].name}: {trace.failure['message']}"
        failed = [s for s in steps if s.outcome not in _FINE and s.kind not in ("call", "update")]
        who = failed[-1].name if failed else "The update"
        return f"{who} failed with {trace.failure['error']}.{silence}"
    if stopped := [step for step in steps if step.outcome == "stopped"]:
        step = stopped[-1]
        if step.kind == "dependency":
            return f"The dependency {step.name} stopped it before the handler ran.{silence}"
        return f"The {step.kind} middleware {step.name} stopped it, so no handler ran.{silence}"
    if own := [step for step in steps if step.kind in ("job", "route")]:
        return f"The {own[0].kind} {own[0].name} ran."
    if handlers:
        return f"The handler {handlers[-1].name} took it{'' if sent else ', and sent nothing'}."
    if trace.name == "stopped_message_generation":
        return "The stream was stopped by its button."
    refusals = [step.name for step in steps if step.kind == "filter" and step.outcome == "no"]
    who = f"the filter {refusals[0]}" if len(refusals) == 1 else f"{len(refusals)} filters"
    return f"No handler wanted it{f': {who} said no' if refusals else ''}.{silence}"
