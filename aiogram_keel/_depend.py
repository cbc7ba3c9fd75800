"""Dependency injection for handlers, in the spirit of FastAPI's Depends.

    async def ban(message: Message, target: int = Depend(parse_target)) -> None: ...
    router.message.register(ban, Command("ban"), DependHandler(require_admin))

A dependency is any callable: sync, async, or a generator that cleans up after its `yield`.
It takes the event first, context data by name, and further dependencies.
"""

import inspect
from collections.abc import Awaitable, Callable, Collection, Hashable, Mapping
from contextlib import AsyncExitStack, asynccontextmanager, contextmanager
from dataclasses import dataclass, field
from typing import Any

from aiogram import BaseMiddleware, Dispatcher
from aiogram.dispatcher.event.handler import FilterObject
from aiogram.filters import Filter
from aiogram.types import TelegramObject, Update

from ._guests import send_to_guest
from ._metrics import Metrics

Data = dict[str, Any]
Handler = Callable[[TelegramObject, Data], Awaitable[Any]]
Dependency = Callable[..., Any]
Overrides = Mapping[Any, Dependency]  # keyed by the dependency or by its name

MISPLACED = (
    "DependHandler must be one of a handler's own filters: it cannot run on a router, "
    "on dp.update, or inside and_f, or_f or ~"
)


class DependError(Exception):
    """A dependency or a guard is wired so that it cannot run."""


@dataclass(frozen=True)
class Marker:
    dependency: Dependency

    def __bool__(self) -> bool:
        raise DependError("Depend was not resolved: call setup_depend_tool(dp)")


def Depend(dependency: Dependency | None = None, *, obj: Dependency | None = None) -> Any:
    """Marks a parameter, as its default or in `Annotated`, to be filled by `dependency`.

    `obj` is another name for the same argument.
    """
    if (dependency is None) == (obj is None):
        raise DependError("Depend takes one callable, as in Depend(get_user)")
    return Marker(_unmarked(obj if dependency is None else dependency))


def _unmarked(dependency: Any) -> Dependency:
    """Wherever a callable will do, so will `Depend(callable)`."""
    found: Dependency = dependency.dependency if isinstance(dependency, Marker) else dependency
    return found


class DependExit(Exception):
    """Return it to stop the handler. Given an event, it calls `event.answer(**kwargs)`."""

    def __init__(self, event: Any = None, **kwargs: Any) -> None:
        self.event, self.kwargs = event, kwargs

    async def event_answer(self) -> None:
        if query_id := getattr(self.event, "guest_query_id", None):  # its chat is no address
            await send_to_guest(self.event.bot, query_id, **self.kwargs)
        elif self.event is not None:
            await self.event.answer(**self.kwargs)


class DependHandler(Filter):
    """List it among a handler's filters. Its guards run first, once all the filters have passed."""

    def __init__(self, *dependencies: Dependency) -> None:
        self.dependencies = tuple(map(_unmarked, dependencies))

    async def __call__(self, event: TelegramObject, /, **data: Any) -> bool:
        if self not in filters_of(data) or isinstance(event, Update):
            raise DependError(MISPLACED)
        if "depend_tool" not in data:
            raise DependError("DependHandler cannot run: call setup_depend_tool(dp)")
        return True


def filters_of(data: Data) -> list[Any]:
    return [item.callback for item in data["handler"].filters] if "handler" in data else []


def hides_guard(item: Any) -> bool:
    """An or_f can pass without ever asking the guard inside it."""
    targets = getattr(item, "targets", None)
    parts = targets if isinstance(targets, tuple) else [getattr(item, "target", None)]
    inside = [part.callback for part in parts if isinstance(part, FilterObject)]
    return any(isinstance(each, DependHandler) or hides_guard(each) for each in inside)


def find_guards(data: Data) -> list[Dependency]:
    filters = filters_of(data)
    if any(map(hides_guard, filters)):
        raise DependError(MISPLACED)
    return [guard for f in filters if isinstance(f, DependHandler) for guard in f.dependencies]


def name_of(dependency: Dependency) -> str:
    return getattr(dependency, "__name__", type(dependency).__name__)


def find_dependencies(function: Dependency) -> dict[str, Dependency]:
    """The parameters of `function` that are marked with Depend."""
    plain = inspect.unwrap(getattr(function, "func", function))
    namespace = vars(inspect.getmodule(plain) or inspect)
    found = {}
    for name, parameter in inspect.signature(function).parameters.items():
        hint = parameter.annotation
        # One at a time: the others may name types that are imported only for type checking.
        if isinstance(hint, str):
            try:
                hint = eval(hint, getattr(plain, "__globals__", namespace))
            except Exception as error:
                if "Depend(" in hint:
                    raise DependError(
                        f"Cannot read {name} of {name_of(function)}: {error}"
                    ) from error
        for marker in (*getattr(hint, "__metadata__", ()), parameter.default):
            if isinstance(marker, Marker):
                found[name] = marker.dependency
    return found


@dataclass
class Resolver:
    """Resolves the dependencies for one update, each of them once."""

    event: TelegramObject
    data: Data
    overrides: Overrides
    cleanups: AsyncExitStack
    results: dict[Hashable, Any] = field(default_factory=dict)

    async def resolve(self, wanted: Dependency, path: tuple[Dependency, ...] = ()) -> Any:
        dependency = self.overrides.get(key_of(wanted), self.overrides.get(name_of(wanted), wanted))
        if dependency in path:
            cycle = " -> ".join(map(name_of, (*path, dependency)))
            raise DependError(f"Dependencies form a cycle: {cycle}")
        if key_of(dependency) not in self.results:
            arguments = await self.arguments(dependency, (*path, dependency))
            self.results[key_of(dependency)] = await self.call(dependency, arguments)
        if isinstance(result := self.results[key_of(dependency)], DependExit):
            raise result
        return result

    async def arguments(self, dependency: Dependency, path: tuple[Dependency, ...]) -> Data:
        further = find_dependencies(dependency)
        arguments: Data = {}
        for place, (name, wanted) in enumerate(inspect.signature(dependency).parameters.items()):
            if name in further:
                arguments[name] = await self.resolve(further[name], path)
            elif wanted.kind is wanted.VAR_KEYWORD:
                arguments = self.data | arguments
            elif name in self.data:
                arguments[name] = self.data[name]
            elif name == "event" or wanted.annotation is type(self.event):
                arguments[name] = self.event
            elif wanted.default is wanted.empty and wanted.kind is not wanted.VAR_POSITIONAL:
                if place:
                    raise DependError(f"{name_of(dependency)} needs {name}, which nothing provides")
                arguments[name] = self.event
        return arguments

    async def call(self, dependency: Dependency, arguments: Data) -> Any:
        result = dependency(**arguments)
        if inspect.isasyncgen(result):
            return await self.cleanups.enter_async_context(asynccontextmanager(lambda: result)())
        if inspect.isgenerator(result):
            return self.cleanups.enter_context(contextmanager(lambda: result)())
        return await result if inspect.iscoroutine(result) else result


def key_of(dependency: Dependency) -> Hashable:
    return dependency if isinstance(dependency, Hashable) else id(dependency)


class DependMiddleware(BaseMiddleware):
    """Inner. Runs the chosen handler's guards, then passes on its dependencies' values."""

    resolver = Resolver

    def __init__(self, update_type: str) -> None:
        self.update_type = update_type
        self.allowed = True
        self.overrides: Overrides = {}
        self.needs: dict[int, tuple[list[Dependency], dict[str, Dependency]]] = {}  # by handler

    async def __call__(self, handler: Handler, event: TelegramObject, data: Data) -> Any:
        key = id(data["handler"])
        if key not in self.needs:
            self.needs[key] = find_guards(data), find_dependencies(data["handler"].callback)
        guards, dependencies = self.needs[key]
        if not guards and not dependencies:
            return await handler(event, data)
        if not self.allowed:
            raise DependError(f"Add {self.update_type} to setup_depend_tool's allowed_updates")
        async with AsyncExitStack() as cleanups:
            resolver = self.resolver(event, dict(data), self.overrides, cleanups)
            try:
                for guard in guards:
                    await resolver.resolve(guard)
                for name, dependency in dependencies.items():
                    data[name] = await resolver.resolve(dependency)
            except DependExit as stop:
                await stop.event_answer()
                metrics = data.get("metrics")  # the owner may have one of that name
                return metrics.count_drop("guard") if isinstance(metrics, Metrics) else None
            return await handler(event, data)
        raise DependError("A dependency swallowed an error at its yield: raise it again")


def setup_depend_tool(
    dp: Dispatcher,
    dependency_override: Overrides | None = None,
    allowed_updates: Collection[str] | None = None,
) -> None:
    """Turn dependencies on, for `allowed_updates` or else for all. A later call replaces this."""
    if unknown := set(allowed_updates or ()) - dp.observers.keys():
        raise DependError(f"allowed_updates has unknown update types: {sorted(unknown)}")
    overrides = {_unmarked(key): _unmarked(new) for key, new in (dependency_override or {}).items()}
    tool: dict[str, DependMiddleware] = dp.workflow_data.setdefault("depend_tool", {})
    for update_type in dp.observers.keys() - {"update"}:
        if update_type not in tool:
            tool[update_type] = DependMiddleware(update_type)
            dp.observers[update_type].middleware(tool[update_type])
        tool[update_type].allowed = not allowed_updates or update_type in allowed_updates
        tool[update_type].overrides = overrides
