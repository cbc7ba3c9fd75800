"""Takes back what a handler did to its session, and keeps what middlewares did before it.

A savepoint covers what they have written. Their changes to objects are only remembered, as
flushing those would take the write lock before the handler has begun to think.
"""

from typing import TYPE_CHECKING, Any

from sqlalchemy import inspect
from sqlalchemy.ext.asyncio import AsyncSessionTransaction
from sqlalchemy.orm import InstanceState
from sqlalchemy.orm.attributes import set_committed_value

if TYPE_CHECKING:
    from ..unit import UnitOfWork

Values = dict[str, tuple[Any, bool]]  # by attribute: the value, and whether it is yet to be stored


class NoEvents:
    def __getattr__(self, _name: str) -> Any:
        return lambda *_: None


class Checkpoint:
    def __init__(self, unit: "UnitOfWork") -> None:
        self.unit, self.deferred, self.count = unit, unit.deferred, len(unit.deferred)
        self.savepoint: AsyncSessionTransaction | None = None
        self.objects: dict[InstanceState[Any], tuple[object, Values]] = {}
        self.deleted: list[object] = []

    async def set(self) -> None:
        unit, session = self.unit, self.unit.session
        lazy = unit.lazy
        if lazy and lazy.may_have_written and session.is_active and await lazy.is_kept():
            self.savepoint = await session.begin_nested()
        if session.is_set_up:
            unit.checkpoint = self
            self.remember(list(session))
            self.deleted = list(session.deleted)

    def remember(self, objects: list[Any]) -> None:
        states = {inspect(each): each for each in objects}
        self.objects = {state: (each, values_of(state)) for state, each in states.items()}

    def on_commit(self) -> None:
        self.savepoint, self.deleted = None, []
        self.remember([each for state, (each, _) in self.objects.items() if state.persistent])

    @property
    def is_innermost(self) -> bool:
        innermost = self.unit.session.sync_session.get_nested_transaction()
        return innermost is (self.savepoint and self.savepoint.sync_transaction)

    async def release_savepoint(self) -> None:
        """An owner's listeners must not take that for the commit."""
        if self.savepoint and self.is_innermost:
            inner: Any = self.unit.session.sync_session
            await self.unit.session.flush()
            events, inner.dispatch = inner.dispatch, NoEvents()
            try:
                await self.savepoint.commit()
            finally:
                inner.dispatch, self.savepoint = events, None

    async def go_back(self) -> None:
        unit, session = self.unit, self.unit.session
        deferred = self.deferred[: self.count] if unit.deferred is self.deferred else []
        unit.break_other_tasks_blocks()
        if unit.checkpoint is self:
            async with session.one_task:
                await self.roll_back(session)
                await self.restore(session)
        else:  # no middleware has used the session, or the handler has rolled back its work too
            await unit.release()
        unit.deferred = deferred

    async def roll_back(self, session: Any) -> None:
        for each in list(session):  # the handler's own objects stay readable, for error handlers
            if inspect(each) not in self.objects and each in session:
                session.expunge(each)
        lazy, savepoint = self.unit.lazy, self.savepoint
        if savepoint and lazy and lazy.real and not lazy.real.invalidated:
            await savepoint.rollback()
        else:
            await session.run_sync(lambda inner: inner.rollback())
        self.savepoint = None

    async def restore(self, session: Any) -> None:
        for state, (each, values) in self.objects.items():
            for name in set(state.attrs.keys()) & state.dict.keys() - values.keys():
                del state.dict[name]
            for name, (value, is_pending) in values.items():
                (setattr if is_pending else set_committed_value)(each, name, value)
            session.add(each)
        for each in self.deleted:
            await session.delete(each)


def values_of(state: InstanceState[Any]) -> Values:
    values: Values = {}
    for name in state.dict.keys() & state.attrs.keys():
        value = state.dict[name]
        if name in state.mapper.relationships and state.mapper.relationships[name].uselist:
            if isinstance(value, dict):
                continue
            value = set(value) if isinstance(value, set) else list(value)
        values[name] = value, state.modified and state.attrs[name].history.has_changes()
    return values
