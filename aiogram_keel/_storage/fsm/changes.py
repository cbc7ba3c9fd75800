"""FSM state, in the database or on Redis. An update's changes are stored when the update ends.

Until then they wait in `unit.fsm`, so that a second run after a crash starts from the same state.
Updates that run beside it see them all the same, such as a /stop or a press on a Cancel button.
"""

import asyncio
import itertools
import json
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, Literal
from weakref import WeakKeyDictionary

from aiogram.fsm.state import State
from aiogram.fsm.storage.base import BaseStorage, DefaultKeyBuilder, StateType, StorageKey
from cachetools import LRUCache

from ..._clock import Clock
from ..._project import get_logger
from ..database import Transaction, unit_of
from ..sql.lazy import own_unit
from ..unit import UnitOfWork
from ..work import current_unit

logger = get_logger("storage.changes")

FSM_SECONDS = 7 * 24 * 3600  # how long earlier releases kept a dialog, which its row still counts
MAX_KEYS = 100_000
Texts = dict[str, str | None]  # by key; None deletes


@dataclass
class Lifetime:
    """A dialog's state and data are forgotten together, `days` after either last changed."""

    days: float | None = None
    clock: Clock | None = None

    def now(self) -> float:
        return self.clock.now().timestamp() if self.clock else time.time()

    def limit(self) -> float:
        """What has not changed since then is forgotten."""
        return self.now() - self.days * 86400 if self.days else 0


def dialog_of(name: str) -> str:
    return name.rpartition(":")[0]


def parts_of(name: str) -> tuple[str, str]:
    return f"{dialog_of(name)}:state", f"{dialog_of(name)}:data"


@dataclass
class Value:
    text: str | None  # a state's name, or data as JSON
    exact: dict[str, Any] | None = None  # the data itself, if JSON cannot hold it as it is
    number: int = field(default_factory=itertools.count().__next__)  # a later one wins

    def as_data(self) -> dict[str, Any]:
        return dict(copied(self.exact) or json.loads(self.text or "{}"))


def copied(data: Any, depth: int = 8) -> Any:
    """New lists, dicts and sets, so that a run that is rolled back has changed none in place."""
    if depth and type(data) is dict:
        return {name: copied(value, depth - 1) for name, value in data.items()}
    if depth and type(data) in (list, set):
        return type(data)(copied(value, depth - 1) for value in data)
    return data


def storable_part(data: dict[str, Any]) -> dict[str, Any]:
    storable = {}
    for name, value in data.items():
        with suppress(TypeError, ValueError, RecursionError):
            storable.update(json.loads(json.dumps({name: value})))
    return storable


class ExpiringStorage(BaseStorage):
    """Keeps state in memory. A subclass keeps it elsewhere, by `_read` and `_write`."""

    def __init__(self, lifetime: Lifetime | None = None) -> None:
        self._lifetime = lifetime or Lifetime()
        self._keys = DefaultKeyBuilder(
            with_bot_id=True, with_business_connection_id=True, with_destiny=True
        )
        self._local: dict[str, tuple[float, Texts]] = {}  # by dialog: its last change, its parts
        self._inexact: LRUCache[str, Value] = LRUCache(MAX_KEYS)
        self._moving = asyncio.Lock()
        self._warned = False
        self._writers: set[UnitOfWork] = set()  # of the updates that have changes to store
        self._seen = WeakKeyDictionary[UnitOfWork, dict[str, Value | None]]()
        self._written = WeakKeyDictionary[UnitOfWork, dict[str, Value]]()  # stored or not

    async def get_state(self, key: StorageKey) -> str | None:
        return (await self._get(key, "state")).text

    async def set_state(self, key: StorageKey, state: StateType = None) -> None:
        await self._set(key, "state", Value(state.state if isinstance(state, State) else state))

    async def get_data(self, key: StorageKey) -> dict[str, Any]:
        return (await self._get(key, "data")).as_data()

    async def set_data(self, key: StorageKey, data: Mapping[str, Any]) -> None:
        await self._set(key, "data", self._encode(dict(data)))

    def with_own_writes(
        self, key: StorageKey, state: str | None, data: dict[str, Any]
    ) -> tuple[str | None, dict[str, Any]]:
        """Each of the two, unless this update has written it."""
        written = self._written.get(unit, {}) if (unit := current_unit()) else {}
        new_state, new_data = map(written.get, parts_of(self._keys.build(key, "state")))
        return new_state.text if new_state else state, new_data.as_data() if new_data else data

    async def close(self) -> None:
        self._local.clear()
        self._inexact.clear()

    def _encode(self, data: dict[str, Any]) -> Value:
        storable = storable_part(data)
        # JSON also turns a tuple into a list and an enum into its value, which repr shows.
        unlike = [name for name in data if repr(storable.get(name, ...)) != repr(data[name])]
        if unlike and not self._warned:
            self._warned = True
            logger.warning(
                "FSM data has a value that is not JSON (a %s). It is kept in memory, so a restart "
                "loses or simplifies it. Store text, numbers, lists, and dicts with text keys.",
                type(data[unlike[0]]).__name__,
            )
        return Value(json.dumps(storable) if data else None, data if unlike else None)

    async def _get(self, key: StorageKey, part: Literal["state", "data"]) -> Value:
        name, unit = self._keys.build(key, part), current_unit()
        # Data is read once for an update, so that a get and then a set have no pause between them.
        is_cached = unit and part == "data" and unit.work.collects_fsm and not unit.work.shares_fsm
        seen = self._seen.setdefault(unit, {}) if unit and is_cached else {}
        if value := (unit and self._latest(name)) or seen.setdefault(name, None):
            return value
        text = await self._read(name)
        kept = self._inexact.get(name) if text else None
        stored = seen[name] or Value(text, kept.exact if kept and kept.text == text else None)
        seen[name] = stored
        if unit and part == "data":
            unit.work.fsm_found.setdefault(key, stored)
        return (unit and self._latest(name)) or stored

    async def _set(self, key: StorageKey, part: Literal["state", "data"], value: Value) -> None:
        name, unit = self._keys.build(key, part), current_unit()
        if unit:
            self._written.setdefault(unit, {})[name] = value
        if not (unit and unit.work.collects_fsm):
            # An older value that is being committed right now must not land after this one.
            while not own_unit() and self._is_being_stored(name):
                await asyncio.sleep(0.005)
            self._overrule(name, value)
            await self._write({name: value.text})
            self._on_stored(name, value)
        elif value.text or (await self._get(key, part)).text:  # clearing nothing costs nothing
            unit.fsm[self, name] = value
            self._writers.add(unit)

    def _unstored(self, name: str) -> list[tuple[UnitOfWork, Value]]:
        self._writers = {unit for unit in self._writers if unit.fsm and unit.work.is_open}
        return [(unit, unit.fsm[self, name]) for unit in self._writers if (self, name) in unit.fsm]

    def _is_being_stored(self, name: str) -> bool:
        return any(not unit.work.collects_fsm for unit, _ in self._unstored(name))

    def _latest(self, name: str) -> Value | None:
        unstored = self._unstored(name) if self._writers else None
        return max((v for _, v in unstored), key=lambda v: v.number) if unstored else None

    def _overrule(self, name: str, value: Value) -> None:
        """An update that ends later must not put back what it set before this."""
        for unit, other in self._unstored(name):
            if other.number < value.number and unit.work.collects_fsm:
                del unit.fsm[self, name]

    def _on_stored(self, name: str, value: Value) -> None:
        for seen in self._seen.values():
            if name in seen:
                seen[name] = value
        if value.exact:
            self._inexact[name] = value
        else:
            self._inexact.pop(name, None)

    def _changes(self, db: Transaction) -> dict[str, Value]:
        return {name: v for (owner, name), v in unit_of(db).fsm.items() if owner is self}

    def texts_of(self, db: Transaction) -> Texts:
        """The changes that an update has made and not yet stored."""
        return {name: value.text for name, value in self._changes(db).items()}

    def stage(self, db: Transaction) -> Texts:
        """Put an update's changes into its commit. Return those that cannot go there."""
        for name, value in self._changes(db).items():
            self._overrule(name, value)
        return self.texts_of(db)

    async def publish(self, db: Transaction, texts: Texts) -> None:
        """Store `texts`, such as those that `stage` returned. The changes stop waiting in `db`."""
        changes = self._changes(db)
        if texts:
            await self._write(texts)
        for name, value in changes.items():
            self._on_stored(name, value)
            if unit_of(db).fsm.get((self, name)) is value:
                del unit_of(db).fsm[self, name]

    async def stored_text(self, name: str) -> str | None:
        return await self._read(name)

    async def be_sole_writer(self, sole: bool) -> None:
        """Does nothing: state is always read from where it is stored."""

    async def follow_upgrade(self, bot_id: int, old: int, new: int) -> None:
        """A group's dialogs move to its id as a supergroup, unless one has begun there."""
        sample = self._keys.build(StorageKey(bot_id, old, 0), "state")
        async with self._moving:
            prefix = f"{sample.split(f':{old}:')[0]}:{old}:"
            for name in set(map(dialog_of, await self._names(prefix))):
                moved = ":".join(str(new) if each == str(old) else each for each in name.split(":"))
                parts, targets = parts_of(f"{name}:"), parts_of(f"{moved}:")
                texts = [await self._read(each) for each in (*parts, *targets)]
                changes = {} if any(texts[2:]) else dict(zip(targets, texts, strict=False))
                await self._write(changes | dict.fromkeys(parts))
                for part, target in zip(parts, changes, strict=False):
                    if part in self._inexact:
                        self._inexact[target] = self._inexact.pop(part)

    async def catch_up(self) -> None:
        """Take up the dialogs of what has run before this release."""

    async def forget_old(self) -> None:
        limit = self._lifetime.limit()
        self._local = {name: each for name, each in self._local.items() if each[0] >= limit}

    async def _names(self, prefix: str) -> list[str]:
        return [f"{dialog}:state" for dialog in self._local if dialog.startswith(prefix)]

    def _local_parts(self, name: str) -> Texts:
        changed, parts = self._local.get(dialog_of(name), (0, {}))
        return parts if changed >= self._lifetime.limit() else {}

    async def _read(self, name: str) -> str | None:
        return self._local_parts(name).get(name)

    async def _write(self, texts: Texts) -> None:
        for name, text in texts.items():
            parts = self._local_parts(name) | {name: text}
            self._local[dialog_of(name)] = self._lifetime.now(), parts
            if not any(parts.values()):
                del self._local[dialog_of(name)]
