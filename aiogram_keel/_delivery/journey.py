"""Takes one update, or one job, from its turn in its lane to its end, whatever happens on the way.

`make` is the whole journey. `see_through` is the way of an update that ends well, and `report` the
way of one that does not. The rules that the comments name are those of docs/delivery.md.

Its `record` has its state, and its `run` notes what its code does. The rest answer one question
each: `errand` whose code to call, `reruns` whether an error is final, `case` whether it is kept.
"""

import asyncio
import time
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any

from aiogram.dispatcher.event.bases import UNHANDLED
from aiogram.exceptions import TelegramAPIError
from aiogram.methods import TelegramMethod
from sqlalchemy.exc import SQLAlchemyError
from structlog.contextvars import bind_contextvars

from aiogram_keel import _sentry
from aiogram_keel._delivery.api import payloads
from aiogram_keel._delivery.api.facts import name_misspelt_argument
from aiogram_keel._delivery.api.methods import is_once_only
from aiogram_keel._delivery.engine import Engine
from aiogram_keel._delivery.failing import outcomes
from aiogram_keel._delivery.failing.case import Case
from aiogram_keel._delivery.failing.keeping import is_worth_keeping
from aiogram_keel._delivery.failing.reruns import Reruns
from aiogram_keel._delivery.record import NO_MATES, State
from aiogram_keel._delivery.running.albums import Album
from aiogram_keel._delivery.running.end_line import log_end
from aiogram_keel._delivery.running.quarantine import GUILTY
from aiogram_keel._delivery.running.run import Run
from aiogram_keel._errors import Interrupted, one_line
from aiogram_keel._project import get_logger
from aiogram_keel._storage.database import DatabaseAway
from aiogram_keel._storage.outages import follows_a_caught_error
from aiogram_keel._storage.queues.inbox import AlreadyFinished, Standing
from aiogram_keel._storage.tasks import in_background

logger = get_logger("transport.journey")

NEW = Standing()  # of an update that no process has begun
Offer = Callable[[TelegramMethod[Any]], bool]  # puts an answer into the webhook's response


class Journey:
    def __init__(self, engine: Engine, run: Run, payload: str, offer: Offer | None = None) -> None:
        self.engine, self.inbox, self.run, self.record = engine, engine.inbox, run, run.record
        self.errand, self.offer = engine.errand_for(run, payload), offer
        self.case = Case(engine.kept, run, self.errand, partial(engine.errand_for, run))
        self.reruns = Reruns(engine, run)
        self.album: Album | None = None
        self.answer: TelegramMethod[Any] | None = None  # that the final commit has stored
        self.began = time.monotonic()

    async def make(self, standing: Standing, album: Album | None = None) -> None:
        run, record, self.album = self.run, self.record, album
        bind_contextvars(update_id=self.errand.raw["update_id"])
        if standing.finished and not standing.remains:  # it is DONE already
            record.let_go()
            return self.announce("duplicate")
        with run.started(bool(self.errand.retry), album.mates if album else NO_MATES):
            try:
                await self.engine.quarantine.enter(run, standing.crashes)
                if 0 < standing.crashes < GUILTY:
                    await self.unless_hogged(record.expect_crash(standing.crashes + 1))
                outcome, error = await self.find_outcome(standing)
                if outcome == "duplicate":
                    record.let_go()
                else:
                    await self.finish()
                if standing.crashes:  # its row still expects a crash, so correct that at once
                    await self.unless_hogged(self.inbox.save())
                return self.announce(outcome, error)
            except BaseException:  # as at a stop: the next process needs the record as it is now
                await run.db.release()
                await record.save()
                raise
            finally:
                self.engine.quarantine.leave(run)

    async def find_outcome(self, standing: Standing) -> tuple[str, BaseException | None]:
        try:
            await self.see_through(standing)
        except payloads.Unreadable as error:
            logger.warning("%s skipped: %s", self.run.label, error)
            self.engine.metrics.count_drop("unreadable")
            await self.case.note_failure(error, None)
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

    async def see_through(self, standing: Standing) -> None:
        """Return if the update ends well. Raise the final error if it does not."""
        self.errand.prepare(self.run)
        if standing.crashes >= GUILTY:  # so many processes have died while it ran
            await self.give_up(standing)
        if standing != NEW:
            await self.resume(standing)  # rule 4: raises Interrupted if a run has left a mark
        self.case.is_served = self.record.has_ended
        is_retry = self.errand.retry and not self.record.has_ended
        if is_retry and not await self.engine.despite_outage(self.case.may_retry):
            return
        while not self.record.has_ended:
            try:
                # This feeds the update to bot.py's dispatcher, or calls the job, and then `commit`.
                # Rule 3: the handler's calls wait in place. Its own commits carry its mark.
                answer = await self.perform(partial(self.errand.call, self.run))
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
        run, db, record, case = self.run, self.run.db, self.record, self.case
        answer = returned if isinstance(returned, TelegramMethod) else None
        if not run.is_reporting:
            case.note_return(returned)
        run.stop_collecting()
        is_marked = record.mark or record.run_id or (answer and is_once_only(answer))
        if not (is_marked or db.fsm or db.deferred or db._has_session):
            return  # it has not touched the database
        await db._find_out()  # whether a query has written, which only the database knows
        await run.commit_what_stands_apart()  # a transaction that cannot take our write too
        if not (is_marked or record.mark or db.fsm or db.has_changes):
            await db.commit()  # which only ends its reading
            return
        handlers_own, has_written = len(db.deferred), db.has_changes
        async with record.ending(answer, run.is_reporting, case.must_keep):
            case.close_in(db, has_written)  # rule 6: a failure is kept in this commit
            await self.insist_on_commit(handlers_own)
            case.is_closed, self.answer = True, self.answer or answer

    async def insist_on_commit(self, handlers_own: int) -> None:
        """Deferred writes are still in memory if a commit fails, so it can be tried again."""
        db = self.run.db
        deferred, has_other_writes = db.deferred, db.has_writes
        while True:
            try:
                return await db.commit()
            except DatabaseAway as error:
                if has_other_writes:  # those are lost, so the handler must run again
                    raise
                standing = await self.reruns.wait_for_database(error)
                if standing.finished and not self.record.has_ended:
                    return None  # the commit went through, and only its reply was lost
                await db.release()
            except SQLAlchemyError as error:
                if not follows_a_caught_error(error):
                    raise
                logger.warning("%s caught a query's error, so its writes are lost", self.run.name)
                await db.release()
                deferred, handlers_own = deferred[handlers_own:], 0
            db.deferred = deferred

    async def send(self, answer: Any) -> None:
        if not isinstance(answer, TelegramMethod):
            return
        if is_once_only(answer) or not (self.offer and self.offer(answer)):
            await self.engine.bot(answer)

    # If it has run before, here or in another process.

    async def resume(self, standing: Standing, had_taken: bool = False) -> None:
        """Do what an earlier run has left to do: settle its FSM changes, and send its calls."""
        run, record = self.run, self.record
        if standing.crashes or standing.remains:
            run.note_earlier_run()
        record.load(standing)
        if record.fsm_left or record.fsm_shared:
            await self.engine.despite_outage(record.settle_fsm)
        if record.has_ended and not self.answer:
            self.answer = record.tried or next(iter(record.calls.values()), None)
        if record.tried:
            raise Interrupted(f"{record.tried.__api_method__} may have been carried out")
        for call in list(record.calls.values()):
            try:
                await self.engine.bot(call)
            except TelegramAPIError as error:
                if record.has_ended:  # it is the returned answer, so the error handlers hear of it
                    raise
                logger.warning("A call that was waiting has failed: %s", one_line(error))
        # An error handler may run again after its handler's mark, but not after its own.
        state = record.state
        if state is State.REPORTING or (state is State.MARKED and not run.is_reporting):
            raise Interrupted(f"{record.mark} had left a mark, so it is not run again")
        if (had_taken or record.album_left) and not (record.has_ended or run.is_reporting):
            raise Interrupted("It may have collected an album, so it is not run again alone")

    async def give_up(self, standing: Standing) -> None:
        """It is finished and kept first, in case the error handlers end the process too."""
        error = outcomes.KeptCrashing(f"it ended the process {standing.crashes} times")
        self.record.load(standing)
        await self.note_failure(error)
        await self.engine.despite_outage(self.case.close)
        raise error

    # If it fails.

    async def roll_back(self, error: Exception) -> None:
        """Return if the update may run again, or has turned out to be finished."""
        run, record = self.run, self.record
        changes, texts = dict(run.db.fsm), self.engine.fsm.texts_of(run.db)
        await run.db.rollback()
        if self.album and not run.timeout:  # the mark of a time-out cannot wait
            await self.album.until_collected(run)
        if standing := await self.reruns.after(error):
            run.note_earlier_run()
            record.note_unstored(texts)
            return await self.resume(standing, had_taken=bool(record.mates.taken))
        if run.has_committed:  # its writes stay, so the state that goes with them must too
            run.db.fsm.update(changes)
        elif record.fsm_shared:
            await self.engine.despite_outage(record.settle_fsm)
        raise error

    async def report(self, error: Exception) -> str:
        """Give a final error to the error handlers, and return the update's outcome."""
        run, outcome, is_taken = self.run, outcomes.outcome_of(error), False
        name_misspelt_argument(error)
        bind_contextvars(chat_id=self.errand.facts.chat_id, sender_id=self.errand.facts.sender_id)
        outcomes.log_ruling(run, outcome, error)
        await self.note_failure(error)
        if outcome == "timed_out":  # it must never run again, whatever happens next
            self.record.leave_mark(run.name)
            await self.record.save()
        run.start_reporting()
        try:
            is_taken = await self.ask_error_handlers(partial(self.errand.report, run, error))
        except AlreadyFinished:
            return "duplicate"
        except (Exception, asyncio.CancelledError) as failure:
            if run.is_abandoned:
                raise asyncio.CancelledError from None
            if is_worth_keeping(failure) and not self.record.has_ended:
                run.count_as_expected(False)
            outcomes.log_second_failure(run, failure)
        outcomes.log_failure(run, outcome, error, is_taken)
        return outcome

    async def note_failure(self, error: Exception) -> None:
        await self.engine.despite_outage(self.case.note_failure, error, self.answer)

    async def ask_error_handlers(self, ask: Callable[[], Awaitable[Any]]) -> bool:
        """They are held to the same rules as a handler. Return whether one took the error."""
        had_ended = self.record.has_ended
        while not self.record.reported and self.record.has_ended == had_ended:
            try:
                answer = await self.perform(ask)
            except Exception as error:
                await self.roll_back(error)
            else:
                await self.send(answer)
                return answer is not UNHANDLED
        return True

    # At its end, either way.

    async def finish(self) -> None:
        if self.album:
            await self.wait_for_album(self.album)
        if self.case.is_open:
            await self.engine.despite_outage(self.case.close)
        self.record.finish(self.case.must_keep)

    async def wait_for_album(self, album: Album) -> None:
        """An item that a middleware has only collected shares the fate of the one that took it."""
        run, case = self.run, self.case
        is_idle = self.record.state is State.RUNNING and not run.messages
        was_held_back = not (run.handler or run.drop_reason or case.is_served)
        is_collected = album.overlaps and (is_idle or was_held_back) and not case.stands_alone
        if case.is_open and not is_collected:
            await self.engine.despite_outage(case.close)
        album.is_served |= case.is_served
        await album.wait_for_the_rest(run, self.errand.payload if is_collected else None)
        if is_collected and album.is_served and not run.drop_reason:
            case.is_served = True
            case.is_closed &= bool(album.failed)  # a commit of its own could not know that yet

    async def unless_hogged(self, write: Any) -> None:
        """For a write that only helps to find an update that crashes. It holds nobody up."""
        with self.run.queries:
            await self.inbox.database.turns.unless_hogged(in_background(write))

    def announce(self, outcome: str, error: BaseException | None = None) -> None:
        self.errand.count(outcome)
        log_end(self.run, self.errand, outcome, time.monotonic() - self.began)
        if self.case.must_keep and error:
            _sentry.report(error)
            self.engine.metrics.failed[self.errand.name(self.run).removeprefix("handlers.")] += 1
        self.engine.metrics.announce(self.run.update_id, outcome, error)
