"""Takes one update, or one job, from its lane to its end, whatever happens on the way.

`process` is all of it. `run_code` is the way of an update that ends well, and `report` the way of
one that does not. The rules that the comments name are the delivery rules of the manual.

Its `tracker` has its state, and its `run` counts what its code does. `target` says whose code to
call, `reruns` whether an error is final, and `settlement` whether it is kept.
"""

import asyncio
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from typing import Any

from aiogram.dispatcher.event.bases import UNHANDLED
from aiogram.exceptions import TelegramAPIError
from aiogram.methods import TelegramMethod
from sqlalchemy.exc import SQLAlchemyError
from structlog.contextvars import bind_contextvars

from .. import _sentry
from .._errors import Interrupted, one_line
from .._project import get_logger
from .._storage.database import DatabaseAway
from .._storage.outages import follows_a_caught_error
from .._storage.queues.inbox import AlreadyFinished, InboxRow
from .._storage.queues.kept import NO_HANDLER
from .._storage.tasks import in_background
from .api import payloads
from .api.facts import name_misspelt_argument
from .api.methods import is_once_only
from .failing import outcomes
from .failing.keeping import is_worth_keeping
from .failing.reruns import Reruns
from .failing.settlement import Settlement
from .running.albums import Album, album_of
from .running.quarantine import GUILTY
from .running.run import Run
from .runtime import Runtime
from .tracker import NO_SIBLINGS, State

logger = get_logger("transport.runner")

NEW = InboxRow()  # of an update that no process has begun
Offer = Callable[[TelegramMethod[Any]], bool]  # puts an answer into the webhook's response


class Runner:
    def __init__(
        self, runtime: Runtime, run: Run, payload: str, offer: Offer | None = None
    ) -> None:
        self.runtime, self.inbox, self.run, self.tracker = runtime, runtime.inbox, run, run.tracker
        self.target, self.offer = runtime.target_for(run, payload), offer
        self.settlement = Settlement(runtime, run, self.target)
        self.reruns = Reruns(runtime, run)
        self.album: Album | None = None
        self.answer: TelegramMethod[Any] | None = None  # that the final commit has stored
        self.began = time.monotonic()

    async def process(self, row: InboxRow, album: Album | None = None) -> None:
        run, tracker, self.album = self.run, self.tracker, album
        bind_contextvars(update_id=self.target.raw["update_id"])
        if row.finished and not row.remains:  # it is DONE already
            tracker.let_go()
            return self.announce("duplicate")
        siblings = album.siblings if album else NO_SIBLINGS
        with run.started(bool(self.target.retry), self.target.facts.is_money, siblings):
            try:
                await self.runtime.quarantine.enter(run, row.crashes)
                if 0 < row.crashes < GUILTY:
                    await self.unless_blocked(tracker.expect_crash(row.crashes + 1))
                outcome, error = await self.find_outcome(row)
                if outcome == "duplicate":
                    tracker.let_go()
                else:
                    await self.finish(has_failed=bool(error))
                if row.crashes:  # its row still expects a crash, so correct that at once
                    await self.unless_blocked(self.inbox.save())
                return self.announce(outcome, error)
            except BaseException:  # as at a stop: the next process needs its progress so far
                await run.db.release()
                await tracker.save()
                raise
            finally:
                self.runtime.quarantine.leave(run)

    async def find_outcome(self, row: InboxRow) -> tuple[str, BaseException | None]:
        try:
            await self.run_code(row)
        except payloads.Unreadable as error:
            logger.warning("%s skipped: %s", self.run.label, error)
            self.runtime.metrics.count_drop("unreadable")
            await self.settlement.on_failure(error, self.answer)
            return "skipped", error
        except AlreadyFinished:
            logger.warning("%s was finished by another process meanwhile", self.run.label)
            return "duplicate", None
        except asyncio.CancelledError:
            if self.run.is_abandoned:
                raise
            await self.run.db.rollback()
            bug = RuntimeError("The handler raised CancelledError")
            return await self.report(bug), bug
        except Exception as error:
            return await self.report(error), error
        return "done", None

    # If all goes well.

    async def run_code(self, row: InboxRow) -> None:
        """Return if the update ends well. Raise the final error if it does not."""
        self.target.prepare(self.run)
        if row.crashes >= GUILTY:  # so many processes have died while it ran
            await self.give_up(row)
        if row != NEW:
            await self.resume(row)  # rule 4: raises Interrupted if a run has left a mark
        self.settlement.events.was_finished = self.tracker.has_ended
        is_retry = self.target.retry and not self.tracker.has_ended
        if is_retry and not await self.runtime.despite_outage(self.settlement.may_retry):
            return
        while not self.tracker.has_ended:
            try:
                # This feeds the update to the dispatcher, or calls the job, and then `commit`.
                # Rule 3: the handler's calls wait in place. Its own commits carry its mark.
                answer = await self.perform(partial(self.target.call, self.run))
            except Exception as error:
                await self.roll_back(error)  # raises it, unless the update may run again
            else:
                await self.send(answer)
                return

    async def perform(self, code: Callable[[], Awaitable[Any]]) -> Any:
        return await self.run.perform(code, lambda: self.run.is_abandoned, self.commit)

    async def commit(self, returned: Any) -> None:
        """Rule 1: its writes, its FSM changes, its answer and its end are stored at once.

        An update that stored nothing makes no commit. It is finished later, in a batch.
        """
        run, unit, tracker, settlement = self.run, self.run.unit, self.tracker, self.settlement
        answer = returned if isinstance(returned, TelegramMethod) else None
        run.stop_collecting()
        if not run.is_reporting:
            await settlement.on_return(returned)
        is_marked = tracker.mark or tracker.run_id or (answer and is_once_only(answer))
        if not (is_marked or unit.fsm or unit.deferred or unit.has_session):
            return  # it has not touched the database
        await unit.find_out()  # whether a query has written, which only the database knows
        await run.commit_what_stands_apart()  # a transaction that cannot take our write too
        if not (is_marked or tracker.mark or unit.fsm or unit.has_changes):
            await unit.commit()  # which only ends its reading
            return
        handlers_own, has_written = len(unit.deferred), unit.has_changes
        async with tracker.ending(answer, run.is_reporting, settlement.must_keep):
            settlement.store_in(run.db, has_written)  # rule 6: a failure is kept in this commit
            await self.insist_on_commit(handlers_own)
            settlement.is_stored, self.answer = True, self.answer or answer

    async def insist_on_commit(self, handlers_own: int) -> None:
        """Deferred writes are still in memory if a commit fails, so it can be tried again."""
        unit = self.run.unit
        deferred, has_other_writes = unit.deferred, unit.has_writes
        while True:
            try:
                return await unit.commit()
            except DatabaseAway as error:
                if has_other_writes:  # those are lost, so the handler must run again
                    raise
                row = await self.reruns.wait_for_database(error)
                if row.finished and not self.tracker.has_ended:
                    return None  # the commit went through, and only its reply was lost
                await unit.release()
            except SQLAlchemyError as error:
                if not follows_a_caught_error(error):
                    raise
                logger.warning("%s caught a query's error, so its writes are lost", self.run.name)
                await unit.release()
                deferred, handlers_own = deferred[handlers_own:], 0
            unit.deferred = deferred

    async def send(self, answer: Any) -> None:
        if not isinstance(answer, TelegramMethod):
            return
        if is_once_only(answer) or not (self.offer and self.offer(answer)):
            await self.runtime.bot(answer)
        else:
            self.run.on_accepted(answer)

    # If it has run before, here or in another process.

    async def resume(self, row: InboxRow, had_taken: bool = False) -> None:
        """Do what an earlier run has left to do: settle its FSM changes, and send its calls."""
        run, tracker = self.run, self.tracker
        if row.crashes or row.remains:
            run.on_earlier_run()
        tracker.load(row)
        if tracker.fsm_left or tracker.fsm_shared:
            await self.runtime.despite_outage(tracker.settle_fsm)
        if tracker.has_ended and not self.answer:
            self.answer = tracker.tried or next(iter(tracker.calls.values()), None)
        if tracker.tried:
            raise Interrupted(f"{tracker.tried.__api_method__} may have been carried out")
        for call in list(tracker.calls.values()):
            try:
                await self.runtime.bot(call)
            except TelegramAPIError as error:
                if tracker.has_ended:  # it is the returned answer, so the error handlers hear of it
                    raise
                logger.warning("A call that was waiting has failed: %s", one_line(error))
        # An error handler may run again after its handler's mark, but not after its own.
        state = tracker.state
        if state is State.REPORTING or (state is State.MARKED and not run.is_reporting):
            raise Interrupted(f"{tracker.mark} had left a mark, so it is not run again")
        if tracker.begun and not (tracker.has_ended or run.is_reporting):
            raise Interrupted(f"{tracker.begun} had begun, so it is not run again")
        if (had_taken or tracker.album_left) and not (tracker.has_ended or run.is_reporting):
            raise Interrupted("It may have collected an album, so it is not run again alone")

    async def give_up(self, row: InboxRow) -> None:
        """It is finished and kept first, in case the error handlers end the process too."""
        error = outcomes.KeptCrashing(f"it ended the process {row.crashes} times")
        self.tracker.load(row)
        self.keep_its_album_together()
        await self.settlement.on_failure(error, self.answer)
        await self.runtime.despite_outage(self.settlement.store)
        raise error

    # If it fails.

    async def roll_back(self, error: Exception) -> None:
        """Return if the update may run again, or has turned out to be finished."""
        run, tracker = self.run, self.tracker
        changes, texts = dict(run.unit.fsm), self.runtime.fsm.texts_of(run.db)
        await run.db.rollback()
        if self.album and not run.timeout:  # the mark of a time-out cannot wait
            await self.album.until_collected(run)
        if row := await self.reruns.after(error):
            run.on_earlier_run()
            tracker.on_unstored(texts)
            return await self.resume(row, had_taken=bool(tracker.siblings.taken))
        if run.has_committed or tracker.begun:  # its writes stay, and so must the state with them
            run.unit.fsm.update(changes)
        elif tracker.fsm_shared:
            await self.runtime.despite_outage(tracker.settle_fsm)
        raise error

    async def report(self, error: Exception) -> str:
        """Give a final error to the error handlers, and return the update's outcome."""
        run, outcome, is_taken = self.run, outcomes.outcome_of(error), False
        name_misspelt_argument(error)
        bind_contextvars(chat_id=self.target.facts.chat_id, sender_id=self.target.facts.sender_id)
        outcomes.log_ruling(run, outcome, error)
        self.keep_its_album_together()
        await self.settlement.on_failure(error, self.answer)
        if outcome == "timed_out":  # it must never run again, whatever happens next
            self.tracker.leave_mark(run.name)
            await self.tracker.save()
        run.start_reporting()
        try:
            is_taken = await self.ask_error_handlers(partial(self.target.report, run, error))
        except AlreadyFinished:
            return "duplicate"
        except (Exception, asyncio.CancelledError) as failure:
            if run.is_abandoned:
                raise asyncio.CancelledError from None
            if is_worth_keeping(failure) and not self.tracker.has_ended:
                run.count_as_expected(False)
            outcomes.log_second_failure(run, failure)
        outcomes.log_failure(run, outcome, error, is_taken)
        return outcome

    def keep_its_album_together(self) -> None:
        """Unless it has failed in a handler that takes single items."""
        gathered, name = self.run.gathered, self.target.name(self.run)
        is_leader = gathered and gathered.leader == self.run.update_id
        if gathered and is_leader and name in (NO_HANDLER, *self.runtime.collectors):
            gathered.take(self.run)

    async def ask_error_handlers(self, ask: Callable[[], Awaitable[Any]]) -> bool:
        """They are held to the same rules as a handler. Return whether one took the error."""
        had_ended = self.tracker.has_ended
        while not self.tracker.reported and self.tracker.has_ended == had_ended:
            try:
                answer = await self.perform(ask)
            except Exception as error:
                await self.roll_back(error)
            else:
                await self.send(answer)
                return answer is not UNHANDLED
        return True

    # At its end, either way.

    async def finish(self, has_failed: bool) -> None:
        has_failed |= bool(self.run.caught or self.settlement.events.records)
        if has_failed and self.runtime.apologises and (refusal := self.target.refusal(self.run)):
            with suppress(TelegramAPIError):  # it may have expired
                await self.runtime.bot(refusal)
        if self.album:
            await self.wait_for_album(self.album)
        if self.settlement.is_owed:
            await self.runtime.despite_outage(self.settlement.store)
        self.tracker.finish(self.settlement.must_keep)
        if self.run.gathered:
            self.run.gathered.finish(self.run, self.target.name(self.run))

    def end_as_taken(self, handler: str) -> None:
        """Another item of its album has gone to that handler, for all of them."""
        bind_contextvars(update_id=self.target.raw["update_id"])
        self.run.credit_to(f"Update {self.target.raw['update_id']}", handler)
        self.announce("done")

    async def wait_for_album(self, album: Album) -> None:
        """An item that a middleware has only collected shares the fate of the one that took it."""
        run, verdict = self.run, self.settlement.verdict
        is_idle = self.tracker.state is State.RUNNING and not run.messages
        was_held_back = not (run.handler or run.drop_reason or verdict.is_served)
        if was_held_back and not (self.settlement.events.was_unhandled or self.target.retry):
            self.runtime.splits.on_held_back(str(album_of(self.target.raw)), run.update_id)
        is_collected = album.overlaps and (is_idle or was_held_back) and not verdict.stands_alone
        if self.settlement.is_owed and not is_collected:
            await self.runtime.despite_outage(self.settlement.store)
        album.is_served |= verdict.is_served
        await album.wait_for_the_rest(run, self.target.payload if is_collected else None)
        if is_collected and album.is_served and not run.drop_reason:
            self.settlement.events.album_was_served = True
            self.settlement.is_stored &= bool(album.failed)  # its own commit could not know that

    async def unless_blocked(self, write: Any) -> None:
        """For a write that only helps to find an update that crashes. It holds nobody up."""
        with self.run.queries:
            await self.inbox.database.permits.unless_blocked(in_background(write))

    def announce(self, outcome: str, error: BaseException | None = None) -> None:
        self.target.count(outcome)
        outcomes.log_end(self.run, self.target, outcome, time.monotonic() - self.began)
        if self.settlement.must_keep and error:
            _sentry.report(error)
            self.runtime.metrics.failed[self.target.name(self.run).removeprefix("handlers.")] += 1
        self.runtime.metrics.announce(self.run.update_id, outcome, error)
