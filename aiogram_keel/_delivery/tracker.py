"""Where an update stands, and what the next process must know of it if this one dies.

`State` names the places, and only `Tracker` moves an update between them. Most store nothing
until their final commit. One that must not run again gets a *mark*, and from then on its
stored `Progress` lists the calls that are waiting, the FSM changes so far, and its album.
"""

import asyncio
import json
import logging
import random
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, nullcontext, suppress
from dataclasses import dataclass, field
from enum import IntEnum, auto
from typing import Any

from aiogram import Bot
from aiogram.methods import TelegramMethod

from .._project import get_logger
from .._storage.database import DatabaseAway, Transaction, unit_of
from .._storage.fsm.changes import ExpiringStorage, Texts
from .._storage.queues.inbox import AlreadyFinished, Inbox, InboxRow
from .._storage.queues.progress import Progress
from .._storage.tasks import in_background
from .._storage.work import Commit
from .api.methods import is_once_only
from .api.requests import freeze, thaw

logger = get_logger("transport.tracker")

RETRY_AFTER = 2  # seconds, if its progress could not be saved
RUN_IDS = random.SystemRandom()  # an owner's `random.seed` must not give two replicas the same


class State(IntEnum):
    """An update can skip a state, but never goes back. ARCHITECTURE.md has their table."""

    WAITING = auto()  # for its turn
    RUNNING = auto()  # and it could still run again, with no harm done
    MARKED = auto()  # its handler has done something that must not be repeated
    REPORTING = auto()  # it has failed, and an error handler has done such a thing
    ANSWERING = auto()  # its final commit is made, and its returned answer is still to be sent
    DONE = auto()
    KEPT = auto()  # done here, and in the table of failed work for the owner

    @classmethod
    def of(cls, row: InboxRow) -> "State":
        """What a row says to a process that takes it up.

        RUNNING reads as WAITING, as a run with no mark does not count, and KEPT reads as DONE.
        """
        if row.finished:
            return cls.ANSWERING if row.remains else cls.DONE
        try:
            left = Progress.parse(row.remains or None)
        except ValueError:  # it is damaged, and may have had a mark
            return cls.MARKED
        return (cls.REPORTING if left.reported else cls.MARKED) if left.mark else cls.WAITING


@dataclass(slots=True)
class Siblings:
    """The items of an album that have ended, and wait for the rest. albums.py keeps it current."""

    ids: set[int] = field(default_factory=set)  # any commit of another item finishes them
    collected: dict[int, str] = field(default_factory=dict)  # the payloads of those not served
    taken: set[int] = field(default_factory=set)  # of those, the ones that nothing has dropped
    finished: set[int] = field(default_factory=set)  # of those, the ones with a commit of their own


NO_SIBLINGS = Siblings()


class Tracker:
    db: Transaction  # the update's own

    def __init__(
        self, inbox: Inbox, fsm: ExpiringStorage, bot: Bot, update_id: int, chat: str
    ) -> None:
        self.inbox, self.fsm, self.bot = inbox, fsm, bot
        self.update_id, self.chat = update_id, chat
        self.state = State.WAITING
        self.siblings = NO_SIBLINGS
        self.is_superseded = False  # another process has finished or marked the update
        # What its row holds.
        self.run_id = 0
        self.mark: str | None = None  # the name of the handler that must not run again
        self.begun = ""  # a handler whose commits we cannot see. A retry may run that again
        self.reported = False  # nor must its error handler
        self.was_reporting = False  # an error handler has made the final commit
        self.calls: dict[int, TelegramMethod[Any]] = {}  # those that are waiting
        self.frozen: dict[int, Any] = {}  # the same, as JSON
        self.tried: TelegramMethod[Any] | None = None  # an answer that must not be sent twice
        self.album_left: list[str] = []  # what an earlier run had collected
        self.fsm_left: Texts = {}  # what an earlier run had not stored
        self.fsm_shared: dict[str, list[str | None]] = {}  # stored early: the old and the new text
        # How much of that is stored.
        self.saved: object = None
        self.in_mark_file: object = None  # beside the database
        self.saving: asyncio.Task[None] | None = None
        self.retry_at = 0.0
        self.lock = asyncio.Lock()

    @property
    def has_ended(self) -> bool:
        """Whether its final commit is made."""
        return self.state >= State.ANSWERING

    # The moves, in their order.

    def move(self, state: State) -> None:
        if state > self.state:
            if logger.isEnabledFor(logging.DEBUG):
                logger.debug("Update %s: %s -> %s", self.update_id, self.state.name, state.name)
            self.state = state

    def start(self, db: Transaction, siblings: Siblings) -> None:
        self.db, self.unit, self.siblings = db, unit_of(db), siblings
        self.move(State.RUNNING)

    def load(self, row: InboxRow) -> None:
        """Go on from where an earlier run has left it. A mark that is only in memory counts too."""
        self.run_id = row.run_id or self.run_id
        self.begun = self.begun or (row.begun or "").partition(" ")[2]
        self.move(State.of(row))
        if not row.remains:
            return
        left = Progress.parse(row.remains)
        self.mark = self.mark or left.mark
        self.reported |= left.reported
        self.was_reporting = self.has_ended and self.reported
        stored = map(thaw, filter(None, [left.call, *left.calls]))
        calls = (call for call in stored if not (left.spent and is_once_only(call)))
        self.calls, self.frozen = {id(call): call for call in calls}, {}
        self.tried = thaw(left.tried) if left.tried else None
        self.fsm_left, self.fsm_shared = left.fsm, left.fsm_shared
        items = {json.loads(each)["update_id"]: each for each in left.album}
        self.album_left = list(items.values())  # damage is raised here, where it can be kept
        self.saved = "another run's"

    async def begin(self, name: str) -> None:
        """Return only once another process would know that this handler has begun."""
        storing = in_background(self.inbox.begin(self.update_id, name), is_awaited=True)
        if await self.inbox.database.permits.unless_blocked(storing):
            storing.result()
        elif files := self.inbox.mark_files:
            storing.add_done_callback(lambda task: task.cancelled() or task.exception())
            await asyncio.to_thread(files.write, self.update_id, Progress(name, spent=True))
        self.begun = name

    def leave_mark(self, name: str, is_reporting: bool = False) -> None:
        """It holds in this process at once, and in others once it is saved."""
        self.mark, self.reported = self.mark or name, self.reported or is_reporting
        self.move(State.REPORTING if self.reported else State.MARKED)

    @asynccontextmanager
    async def marking(self, db: Commit, name: str, is_reporting: bool) -> AsyncIterator[None]:
        """Put the mark into the commit that this block makes. It surrounds each of a handler's."""
        mark = self.mark or name
        # On SQLite, whoever holds the tracker's lock may be waiting for this very transaction.
        async with nullcontext() if self.inbox.database.permits.exclusive else self.lock:
            written = self.snapshot(mark, is_reporting)
            await self.write(db, mark, is_reporting)
            yield
            self.leave_mark(mark, is_reporting)
            self.saved = written

    @asynccontextmanager
    async def ending(
        self, answer: TelegramMethod[Any] | None, is_reporting: bool, is_kept: bool
    ) -> AsyncIterator[None]:
        """The usual end: make the commit of `db` in this block the final one."""
        db, had_ended = self.db, self.has_ended
        async with self.lock:
            # FSM changes for Redis are in no commit, so the row has them until they are there.
            fsm = self.fsm.stage(db) if self.unit.fsm else {}
            if is_final := not self.has_ended:
                call = await freeze(answer, self.bot) if answer else None
                self.was_reporting = is_reporting
                left = Progress(call=call, fsm=fsm, reported=is_reporting)
                now = InboxRow(True, left.dumps() if call or fsm else None, run_id=self.run_id)
                self.inbox.defer_row(db, self.update_id, self.chat, now, self.siblings.ids)
            yield
            if is_final:
                self.move(State.KEPT if is_kept and not now.remains else State.of(now))
        if self.unit.fsm:
            await self.fsm.publish(db, fsm)
        if fsm and answer:
            self.calls = {id(answer): answer}
            await self.keep_only_the_answer()
        elif not (had_ended or answer or fsm):
            self.let_go()

    async def end_alone(self, add_writes: Callable[[Transaction], None], is_kept: bool) -> None:
        """End it in a commit of its own, if its code has made none that could carry the writes."""
        with suppress(AlreadyFinished):  # then another process has seen to it
            # The lock keeps out a save of its own, which would look like such a process.
            async with self.lock, self.inbox.database.transaction(urgent=True) as db:
                if self.has_ended:
                    db.defer(self.inbox.store_finished, self.update_id)
                else:
                    now = InboxRow(finished=True, run_id=self.run_id)
                    self.inbox.defer_row(db, self.update_id, self.chat, now, self.siblings.ids)
                add_writes(db)
        self.move(State.KEPT if is_kept else State.DONE)

    def finish(self, is_kept: bool) -> None:
        """Nothing is left to do. If its row does not say so yet, a batch will within 50 ms."""
        if self.update_id in self.inbox.held or not self.has_ended:
            self.inbox.finish(self.update_id, self.chat)
        self.move(State.KEPT if is_kept else State.DONE)

    def let_go(self) -> None:
        """Its row needs nothing more from this process."""
        self.inbox.drop(self.update_id)

    async def expect_crash(self, crashes: int) -> None:
        await self.inbox.expect_crash(self.update_id, crashes)

    # What an earlier run has left.

    def with_mark_file(self, row: InboxRow) -> InboxRow:
        files = self.inbox.mark_files
        if row.finished or not (mark := files and files.read(self.update_id)):
            return row
        try:
            left = Progress.parse(row.remains)
        except ValueError:  # a damaged row counts as marked anyway
            return row
        left.mark, left.reported, left.spent = mark.mark, mark.reported, mark.spent
        return row._replace(remains=left.dumps())

    def album_items(self) -> list[str]:
        """The payloads of the items that must be kept with it, if it fails."""
        return list(dict.fromkeys([*self.album_left, *self.siblings.collected.values()]))

    def on_unstored(self, changes: Texts) -> None:
        """The FSM changes of a run in this process that was rolled back."""
        self.fsm_left = changes

    async def settle_fsm(self) -> None:
        """Decide on the FSM changes of a run that ended early.

        They stand if it had finished, or if a message that it wrote for the new state is about to
        be sent. Otherwise a state such as "busy" would stay for ever, so it is taken back. A
        dialog that a marked run had closed stays closed, as its result is stored.
        """

        def stands(text: str | None) -> bool:
            return bool(self.has_ended or self.calls or (self.mark and text is None))

        texts = {
            name: old
            for name, (old, new) in self.fsm_shared.items()
            if not stands(new) and await self.fsm.stored_text(name) == new
        }
        texts |= {name: text for name, text in self.fsm_left.items() if stands(text)}
        await self.fsm.publish(self.db, texts)
        self.fsm_left, self.fsm_shared = {}, {}
        if self.has_ended and texts:
            await self.keep_only_the_answer()

    # The calls that are waiting.

    def add_call(self, method: TelegramMethod[Any]) -> None:
        self.calls[id(method)] = method

    def forget_call(self, method: TelegramMethod[Any]) -> bool:
        self.frozen.pop(id(method), None)
        return self.calls.pop(id(method), None) is not None

    async def on_waiting(self, method: TelegramMethod[Any], is_stored: bool) -> None:
        if is_stored:
            self.add_call(method)
        else:
            self.forget_call(method)
        if self.tried is method:  # Telegram has said that it was not carried out
            self.tried = None
            await self.keep_only_the_answer()
        await self.save()

    async def on_try(self, method: TelegramMethod[Any]) -> None:
        """Return only once a process that follows this one would not make the call again."""
        self.forget_call(method)
        while self.has_ended and self.unit.work.is_patient:
            with suppress(DatabaseAway):
                await self.replace_progress(Progress(tried=await freeze(method, self.bot)))
                self.tried = method
                return
            await asyncio.sleep(RETRY_AFTER)
        await self.secure()

    async def keep_only_the_answer(self) -> None:
        """The answer can wait for long, and a restart must not put back older state by then."""
        if self.calls:
            with suppress(DatabaseAway):
                await self.replace_progress(Progress(calls=await self.freeze_calls()))

    async def replace_progress(self, left: Progress) -> None:
        left.reported = self.was_reporting
        await self.inbox.change([self.update_id], remains=left.dumps())

    async def freeze_calls(self) -> list[Any]:
        for key, call in list(self.calls.items()):
            if key not in self.frozen:
                with suppress(Exception):  # such as a file that is gone: the send will say so
                    self.frozen[key] = await freeze(call, self.bot)
        return [self.frozen[key] for key in self.calls if key in self.frozen]

    # Keeping its row current, between the moves.

    def contents(self) -> object:
        """None if there is nothing to store."""
        holds_album = self.siblings.finished and self.update_id not in self.siblings.ids
        if self.has_ended or not (self.mark or self.unit.work.shares_fsm or holds_album):
            return None
        return self.snapshot(self.mark, self.reported)

    def snapshot(self, mark: str | None, reported: bool) -> object:
        """Cheap to compare, to see whether the stored progress is out of date."""
        return mark, reported, *self.calls, *self.unit.fsm.values(), *self.siblings.ids

    async def secure(self) -> None:
        """Return only once its mark is stored, in the database or beside it."""
        while self.mark and self.contents() not in (None, self.saved):
            if self.is_superseded:
                raise AlreadyFinished
            if self.inbox.database.permits.is_blocked:
                await self.write_mark_file(has_spent=True)
                return
            await self.save()
            await asyncio.sleep(0 if self.contents() == self.saved else 0.02)

    async def secure_beside(self) -> None:
        """The same, while a connection that is not ours may be holding SQLite's lock."""
        if self.mark and not self.has_ended:
            await (self.write_mark_file(has_spent=True) if self.inbox.mark_files else self.secure())

    async def save(self) -> None:
        """Wait until its progress is stored, unless another handler is keeping SQLite locked."""
        for _ in range(2):  # a write that is under way may have missed the last change
            self.save_soon()
            if not self.saving:
                return
            if not await self.inbox.database.permits.unless_blocked(self.saving):
                await self.write_mark_file(has_spent=False)
                return

    def save_soon(self) -> None:
        is_due = not (self.saving and not self.saving.done()) and time.monotonic() > self.retry_at
        if is_due and self.contents() not in (None, self.saved):
            self.saving = in_background(self.save_alone())

    async def save_alone(self) -> None:
        try:
            async with self.inbox.database.transaction(urgent=True) as db:
                await db.session.connection()
                # If the lock is taken, a commit of the handler's is storing the progress anyway. It
                # may need this very connection, so waiting for it here would be a deadlock.
                if not self.lock.locked():
                    async with self.lock:
                        await self.store(db)
        except (DatabaseAway, AlreadyFinished) as error:  # the handler's next commit finds it out
            self.is_superseded |= isinstance(error, AlreadyFinished)
            self.retry_at = time.monotonic() + RETRY_AFTER
        except Exception:
            self.retry_at = time.monotonic() + RETRY_AFTER
            logger.exception("The progress of update %s was not saved", self.update_id)

    async def store(self, db: Transaction) -> None:
        if (written := self.contents()) is None:
            return
        shared = self.fsm.texts_of(self.db) if self.unit.work.shares_fsm else {}
        for name, text in shared.items():
            old = self.fsm_shared.get(name) or [await self.fsm.stored_text(name)]
            self.fsm_shared[name] = [old[0], text]
        await self.write(db, self.mark, self.reported)
        await db.commit()
        if shared and shared == self.fsm.texts_of(self.db):
            await self.fsm.publish(self.db, shared)
        self.saved = written

    async def write(self, db: Commit, mark: str | None, reported: bool) -> None:
        left = Progress(mark, reported, fsm_shared=self.fsm_shared)
        if mark:
            left.calls, left.fsm = await self.freeze_calls(), self.fsm.texts_of(self.db)
        if mark or self.siblings.taken:  # this commit erases their own rows' payloads
            left.album = self.album_items()
        self.run_id = self.run_id or RUN_IDS.randrange(1, 2**62)
        now = InboxRow(remains=left.dumps(), run_id=self.run_id)
        self.inbox.defer_row(db, self.update_id, self.chat, now, self.siblings.ids)

    async def write_mark_file(self, has_spent: bool) -> None:
        mark = Progress(self.mark, self.reported, spent=True)
        is_needed = has_spent or not self.saved
        if self.inbox.mark_files and self.mark and is_needed and self.in_mark_file != mark:
            await asyncio.to_thread(self.inbox.mark_files.write, self.update_id, mark)
            self.in_mark_file = mark
