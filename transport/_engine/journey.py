"""Takes one update, or one job, from the inbox to its end, whatever happens on the way.

Start at `Journey.see_through`. Its steps are the delivery rules of docs/deployment.md, and the
methods after it are those steps, in the same order.
"""

import asyncio
import logging
import math
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from typing import Any

from aiogram.dispatcher.event.bases import UNHANDLED
from aiogram.exceptions import TelegramAPIError, TelegramUnauthorizedError
from aiogram.methods import TelegramMethod
from sqlalchemy.exc import SQLAlchemyError
from structlog.contextvars import bind_contextvars

from config import _sentry
from config.errors import HandlerTimeout, Interrupted, one_line
from storage._machinery.outages import follows_a_caught_error, follows_a_lost_connection
from storage._machinery.queues.inbox import AlreadyFinished, Standing
from storage._machinery.tasks import in_background
from storage.database import DatabaseAway, LostRace
from transport import payloads
from transport._engine import engine as _engine
from transport._engine.api.facts import name_misspelt_argument
from transport._engine.api.methods import is_once_only
from transport._engine.engine import Engine
from transport._engine.failing.case import Case
from transport._engine.failing.keeping import is_worth_keeping
from transport._engine.running.albums import Album
from transport._engine.running.end_line import log_end
from transport._engine.running.quarantine import GUILTY
from transport._engine.running.run import Run
from transport.retries import is_passing

logger = logging.getLogger(__name__)

MAX_FAILURES = 6  # of an update's own queries, while the database is there
MAX_OUTAGES = 60  # runs that an outage has ended, although the database took writes in between
NEW = Standing()  # of an update that no process has begun


class GivenUp(Exception):
    """An update's own query keeps failing, although the database is there."""


class KeptCrashing(Interrupted):
    """The update has ended the process again and again."""


class Journey:
    def __init__(self, engine: Engine, run: Run, payload: str) -> None:
        self.engine, self.inbox, self.run, self.record = engine, engine.inbox, run, run.record
        self.errand = engine.errand_for(run, payload)
        self.case = Case(engine.kept, run, self.errand)
        self.album: Album | None = None
        self.answer: TelegramMethod[Any] | None = None  # that the final commit has stored
        self.races = self.outages = 0
        self.began = time.monotonic()

    async def see_through(self, standing: Standing) -> None:
        """Return if the update ends well. Raise the final error if it does not."""
        self.errand.prepare(self.run)
        if standing.crashes >= GUILTY:
            await self.give_up(standing)
        if standing != NEW:
            await self.resume(standing)  # rule 4: raises Interrupted if a run has left a mark
        self.case.is_served = self.record.ended
        is_retry = self.errand.retry and not self.record.ended
        if is_retry and not await self.engine.despite_outage(self.case.may_retry):
            return
        while not self.record.ended:
            try:
                # Rule 3: the handler's calls wait in place. Its own commits carry its mark.
                answer = await self.run.call(partial(self.errand.call, self.run))
                self.case.note_return(answer)
                await self.commit(answer)  # rule 1: writes, FSM changes, answer and end, at once
            except Exception as error:
                await self.roll_back(error)  # raises it, unless the update may run again
            else:
                await self.send(answer)
                return

    async def give_up(self, standing: Standing) -> None:
        """It is finished and kept first, in case the error handlers end the process too."""
        error = KeptCrashing(f"it ended the process {standing.crashes} times")
        self.record.load(standing)
        self.run.has_committed = True  # for all that anyone knows
        await self.engine.despite_outage(self.case.note_failure, error, None, None)
        await self.close_case()
        raise error

    async def resume(self, standing: Standing) -> None:
        """Do what an earlier run has left to do: settle its FSM changes, and send its calls."""
        run, record = self.run, self.record
        run.is_repeated |= bool(standing.crashes or standing.remains)
        record.load(standing)
        if record.fsm_left or record.fsm_shared:
            await self.engine.despite_outage(record.settle_fsm)
        if record.ended and not self.answer:
            self.answer = record.tried or next(iter(record.calls.values()), None)
        if record.tried:
            raise Interrupted(f"{record.tried.__api_method__} may have been carried out")
        for call in list(record.calls.values()):
            try:
                await self.engine.bot(call)
            except TelegramAPIError as error:
                if record.ended:  # it is the returned answer, so the error handlers hear of it
                    raise
                logger.warning("A call that was waiting has failed: %s", one_line(error))
        # An error handler may run again after its handler's mark, but not after its own.
        if record.mark and not record.ended and (record.reported or not run.is_reporting):
            raise Interrupted(f"{record.mark} had left a mark, so it is not run again")

    async def commit(self, returned: Any) -> None:
        """An update that stored nothing makes no commit. It is finished later, in a batch."""
        db, record = self.run.db, self.record
        answer = returned if isinstance(returned, TelegramMethod) else None
        self.run.collects_fsm = False
        is_marked = record.mark or record.run_id or (answer and is_once_only(answer))
        if not (is_marked or db.fsm or db.deferred or db._has_session):
            return
        await db._find_out()
        await self.commit_what_stands_apart()
        if not (is_marked or record.mark or db.fsm or db.has_changes):
            await db.commit()  # which only ends its reading
            return
        was_ended, handlers_own, has_written = record.ended, len(db.deferred), db.has_changes
        async with record.lock:
            fsm_left = await record.end(answer, self.run.is_reporting)  # for Redis, so in no commit
            self.case.close_in(db, has_written)  # rule 6: a failure is kept in this commit
            await self.insist_on_commit(handlers_own)
            record.ended = self.case.is_closed = True
        self.answer = self.answer or answer
        if db.fsm:
            await self.engine.fsm.publish(db, fsm_left)
        if fsm_left and answer:
            record.calls = {id(answer): answer}
            await record.keep_only_the_answer()
        elif not (was_ended or answer or fsm_left):
            self.inbox.drop(self.run.update_id)

    async def commit_what_stands_apart(self) -> None:
        """Such as a REPEATABLE READ. It is marked first, so that a kill leaves it interrupted."""
        db, line = self.run.db, self.run.db._line
        if line and line.has_turn and line.may_stand_apart and db.session.is_active:
            await db.session.flush()
            if await line.has_written() and line.stands_apart:
                self.record.mark = self.record.mark or self.run.name
                await self.record.secure()
                deferred, db.deferred = db.deferred, []
                await db.commit()
                db.deferred = deferred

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
                if (await self.wait_for_database(error)).finished and not self.record.ended:
                    return None  # the commit went through, and only its reply was lost
                await db.release()
            except SQLAlchemyError as error:
                if not follows_a_caught_error(error):
                    raise
                logger.warning("%s caught a query's error, so its writes are lost", self.run.name)
                await db.release()
                deferred, handlers_own = deferred[handlers_own:], 0
            db.deferred = deferred

    async def roll_back(self, error: Exception) -> None:
        """Return if the update may run again, or has turned out to be finished."""
        run, record = self.run, self.record
        changes, texts = dict(run.db.fsm), self.engine.fsm.texts_of(run.db)
        await run.db.rollback()
        if run.met_outage and follows_a_lost_connection(error):
            error = DatabaseAway(error)
        standing = Standing(finished=record.ended)
        if isinstance(error, DatabaseAway):
            stored = await self.wait_for_database(error)
            standing = standing if record.ended else stored
            if not standing.finished:
                await self.wait_for_a_next_run(error)
        elif isinstance(error, LostRace) and not record.mark and self.races < MAX_FAILURES:
            self.races += 1
        else:
            if run.has_committed:  # its writes stay, so the state that goes with them must too
                run.db.fsm.update(changes)
            elif record.fsm_shared:
                await self.engine.despite_outage(record.settle_fsm)
            raise error
        run.is_repeated, record.fsm_left = True, texts
        await self.resume(standing)

    async def wait_for_database(self, error: DatabaseAway) -> Standing:
        """If the database answers at once, the update's own query is to blame, and that counts."""
        logger.warning("%s will run again; %s", self.run.label, error)
        note_failure = partial(self.inbox.note_failure, self.run.update_id)
        with self.run.waits:
            try:
                standing = await note_failure(error.may_be_the_query)
            except DatabaseAway:
                return await self.engine.despite_outage(note_failure, False)
            if not error.may_be_the_query:  # such as a full disk, which still takes small writes
                self.inbox.database.note_failed_write()
            if standing.failures >= MAX_FAILURES and not standing.finished:
                raise GivenUp(f"after {standing.failures} runs; {error}")
            pause = _engine.FIRST_DELAY * 2 ** max(standing.failures - 1, 0)
            self.run.wakes_at = time.monotonic() + pause
            await asyncio.sleep(pause)
        return standing

    async def wait_for_a_next_run(self, error: DatabaseAway) -> None:
        """A full disk or pooler can fail each run, and still take the bot's own small writes."""
        self.outages += 1
        if self.outages >= MAX_OUTAGES:
            raise GivenUp(f"after {self.outages} runs; {error}")
        pause = _engine.FIRST_DELAY * min(self.outages - 1, 9)
        with self.run.waits:
            while pause or self.inbox.database.damage:
                self.run.wakes_at = math.inf
                await asyncio.sleep(pause or _engine.FIRST_DELAY)
                pause = 0
        self.run.wakes_at = 0

    async def send(self, answer: Any) -> None:
        if not isinstance(answer, TelegramMethod):
            return
        if is_once_only(answer) or not self.run.offer_answer(answer):
            await self.engine.bot(answer)

    # Around `see_through`: crash counts, error handlers, the log and the metrics.

    async def make(self, standing: Standing, album: Album | None = None) -> None:
        run, update_id, self.album = self.run, self.run.update_id, album
        run.is_retry = run.is_repeated = bool(self.errand.retry)
        bind_contextvars(update_id=self.errand.raw["update_id"])
        if standing.finished and not standing.remains:
            self.inbox.drop(update_id)
            return self.announce("duplicate")
        run.open()
        try:
            await self.engine.quarantine.enter(run, standing.crashes)
            if 0 < standing.crashes < GUILTY:
                await self.unless_hogged(self.inbox.expect_crash(update_id, standing.crashes + 1))
            outcome, error = await self.find_outcome(standing)
            if album and outcome != "duplicate":
                await self.end_with(album)
            if self.case.is_open and outcome != "duplicate":
                await self.close_case()
            if outcome == "duplicate":
                self.inbox.drop(update_id)
            elif update_id in self.inbox.held or not self.record.ended:
                self.inbox.finish(update_id, self.record.chat)
            if standing.crashes:  # its row still expects a crash, so correct that at once
                await self.unless_hogged(self.inbox.save())
            return self.announce(outcome, error)
        except BaseException:  # as at a stop: the next process needs the record as it is now
            await run.db.release()
            await self.record.save()
            raise
        finally:
            self.engine.quarantine.leave(run)
            run.close()

    async def end_with(self, album: Album) -> None:
        """An item that a middleware has only collected shares the fate of the one that took it."""
        run, case = self.run, self.case
        if case.must_keep and case.is_open:
            await self.close_case()
        elif not (case.rows or run.messages or self.record.mark or self.record.ended):
            album.idle[run.update_id] = self.errand
        album.is_served |= case.is_served
        await album.wait_for_the_rest(run.update_id)
        case.is_served |= album.is_served and not run.drop_reason

    async def close_case(self) -> None:
        """For an update whose own code has made no commit that could carry this."""
        record = self.record

        async def commit() -> None:
            async with self.inbox.database.transaction(urgent=True) as db:
                if record.ended:
                    db.defer(self.inbox.store_finished, record.update_id)
                else:
                    now = Standing(finished=True, run_id=record.run_id)
                    self.inbox.record(db, record.update_id, record.chat, now, record.mates)
                self.case.close_in(db)

        with suppress(AlreadyFinished):  # then another process has seen to it
            await self.engine.despite_outage(commit)
        record.ended = self.case.is_closed = True

    async def find_outcome(self, standing: Standing) -> tuple[str, BaseException | None]:
        try:
            await self.see_through(standing)
        except payloads.Unreadable as error:
            logger.warning("%s skipped: %s", self.run.label, error)
            self.engine.metrics.count_drop("unreadable")
            await self.case.note_failure(error, None, None)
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

    async def report(self, error: Exception) -> str:
        """Give a final error to the error handlers, and return the update's outcome."""
        run, label, outcome, taken = self.run, self.run.label, outcome_of(error), False
        name_misspelt_argument(error)
        bind_contextvars(chat_id=self.errand.facts.chat_id, sender_id=self.errand.facts.sender_id)
        if outcome in ("given_up", "timed_out", "interrupted"):
            what = "interrupted" if outcome == "interrupted" else "given up"
            logger.error("%s %s: %s", label, what, one_line(error))
        await self.engine.despite_outage(self.case.note_failure, error, self.answer, self.album)
        if outcome == "timed_out":  # it must never run again, whatever happens next
            self.record.mark = self.record.mark or run.name
            await self.record.save()
        run.is_reporting, run.is_repeated = True, False
        try:
            taken = await self.ask_error_handlers(partial(self.errand.report, run, error))
        except AlreadyFinished:
            return "duplicate"
        except (Exception, asyncio.CancelledError) as failure:
            if run.is_abandoned:
                raise asyncio.CancelledError from None
            run.is_expected &= self.record.ended or not is_worth_keeping(failure)
            trace = None if isinstance(failure, TelegramAPIError) else failure
            what = f"failed, and so did its error handler: {one_line(failure)}"
            logger.error("%s %s", label, what, exc_info=trace)
        if outcome == "refused" and not taken:
            logger.warning("%s got a refusal: %s", label, one_line(error))
        elif outcome == "failed" and not taken:
            logger.error("%s failed, with no error handler to take it", label, exc_info=error)
        elif outcome == "failed" and run.event:
            logger.info("%s failed: an error handler took %s", label, type(error).__name__)
        return outcome

    async def ask_error_handlers(self, ask: Callable[[], Awaitable[Any]]) -> bool:
        """They are held to the same rules as a handler. Return whether one took the error."""
        was_ended = self.record.ended
        while not self.record.reported and self.record.ended == was_ended:
            try:
                answer = await self.run.call(ask)
                await self.commit(answer)
            except Exception as error:
                await self.roll_back(error)
            else:
                await self.send(answer)
                return answer is not UNHANDLED
        return True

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


def outcome_of(error: BaseException) -> str:
    if isinstance(error, HandlerTimeout):
        return "timed_out"
    if isinstance(error, GivenUp | KeptCrashing | TelegramUnauthorizedError) or is_passing(error):
        return "given_up"
    if isinstance(error, Interrupted):
        return "interrupted"
    return "refused" if isinstance(error, TelegramAPIError) else "failed"
