"""Takes one update from the inbox to its end, whatever happens on the way.

Polling, the webhook and stored jobs all come through `Engine.see_through`. Its steps are the
rules in docs/deployment.md.
"""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable, Coroutine
from contextlib import suppress
from contextvars import Context, copy_context
from functools import partial
from typing import Any, TypeVar

from aiogram import Bot, Dispatcher
from aiogram.dispatcher.event.bases import UNHANDLED
from aiogram.exceptions import TelegramAPIError, TelegramUnauthorizedError
from aiogram.methods import TelegramMethod
from sqlalchemy.exc import SQLAlchemyError
from structlog.contextvars import bind_contextvars

from config.errors import HandlerTimeout, Interrupted, one_line
from config.metrics import Metrics
from storage._fsm import ExpiringStorage
from storage._inbox import AlreadyFinished, Inbox, Standing
from storage._outages import follows_a_caught_error, follows_an_outage
from storage._tasks import in_background
from storage.database import DatabaseAway, LostRace
from transport import _hooks, payloads
from transport._albums import Album
from transport._errands import Errand, UpdateErrand
from transport._quarantine import GUILTY, Quarantine
from transport._record import Record
from transport._run import RELEASED_FLAGS, Run, Threads
from transport.retries import is_passing

logger = logging.getLogger(__name__)
T = TypeVar("T")

MAX_FAILURES = 6  # of an update's own queries, while the database is there
FIRST_DELAY = 1  # seconds before the second run; it doubles
NEW = Standing()


class GivenUp(Exception):
    """An update's own query keeps failing, although the database is there."""


class KeptCrashing(Interrupted):
    """The update has ended the process again and again."""


class Engine:
    job_errand: Callable[[str], Errand]  # from a job's payload

    def __init__(self, dp: Dispatcher, bot: Bot, inbox: Inbox, metrics: Metrics) -> None:
        self.dp, self.bot, self.inbox, self.metrics = dp, bot, inbox, metrics
        self.fsm = dp.storage if isinstance(dp.storage, ExpiringStorage) else ExpiringStorage()
        self.context = Context()  # each update starts from a copy of it
        self.time_limit, self.stop_timeout = 600.0, 6.0
        self.default_flags = RELEASED_FLAGS
        self.revoked = asyncio.Event()
        self.running: dict[asyncio.Task[Any], Run | None] = {}
        self.stopping = False
        self.quarantine = Quarantine()
        self.ticked_at = time.monotonic()

    def open(self) -> None:
        """Call it once the start-up hooks have run, as they can still change the dispatcher."""
        _hooks.install(self.dp)
        asyncio.get_running_loop().set_default_executor(Threads())
        self.context = copy_context()
        self.default_flags = RELEASED_FLAGS | getattr(self.dp, "default_flags", {})

    def create_run(self, update_id: int, chat: str) -> Run:
        record = Record(self.inbox, self.fsm, self.bot, update_id, chat)
        return Run(record, self.default_flags, self.time_limit)

    def errand_for(self, run: Run, payload: str) -> Errand:
        if run.update_id < 0:
            return self.job_errand(payload)
        return UpdateErrand(self.dp, self.bot, self.metrics, payload)

    def spawn(self, work: Coroutine[Any, Any, T], run: Run | None = None) -> asyncio.Task[T]:
        task = asyncio.create_task(work, context=self.context.copy())
        self.running[task] = run
        task.add_done_callback(self.running.pop)
        if run:
            run.task = task
        return task

    # The way of an update.

    async def see_through(self, run: Run, errand: Errand, standing: Standing) -> None:
        """Return if the update ends well. Raise the final error if it does not."""
        record = run.record
        errand.prepare(run)
        if standing.crashes >= GUILTY:
            await self.give_up(run, standing.crashes)
        if standing != NEW:
            await self.resume(run, standing)  # raises Interrupted if an earlier run left a mark
        while not record.ended:
            try:
                answer = await run.call(partial(errand.call, run))  # its calls wait in place
                await self.commit(run, answer)  # its writes, FSM changes, answer and end, at once
            except Exception as error:
                await self.roll_back(run, error)  # raises the error, unless it was an outage
            else:
                return await self.send_answer(run, answer)
        return None

    async def run_to_end(
        self, run: Run, payload: str, standing: Standing, album: Album | None = None
    ) -> None:
        """Everything around `see_through`: crash counts, error handlers, the log and metrics."""
        errand, update_id = self.errand_for(run, payload), run.update_id
        bind_contextvars(update_id=update_id)
        if standing.finished and not standing.remains:
            self.inbox.drop(update_id)
            errand.count("duplicate")
            return self.metrics.announce(update_id, "duplicate")
        run.begin(self.inbox.database.transaction)
        run.record.db, run.own_time, run.is_claimed = run.db, 0, True
        try:
            await self.quarantine.enter(run, standing.crashes)
            if 0 < standing.crashes < GUILTY:
                await self.unless_hogged(
                    run, self.inbox.expect_crash, update_id, standing.crashes + 1
                )
            outcome, error = await self.find_outcome(run, errand, standing)
            if album:
                await album.wait_for_the_rest(update_id)
            if outcome == "duplicate":
                self.inbox.drop(update_id)
            elif update_id in self.inbox.held or not run.record.ended:
                self.inbox.finish(update_id, run.record.chat)
            if standing.crashes:  # or the next suspect's crash would count against this one
                await self.unless_hogged(run, self.inbox.save)
            errand.count(outcome)
            self.metrics.announce(update_id, outcome, error)
        except asyncio.CancelledError:
            await run.db.release()
            await run.record.save()
            raise
        finally:
            self.quarantine.leave(run)
            run.close()
            await run.db.release()

    async def find_outcome(
        self, run: Run, errand: Errand, standing: Standing
    ) -> tuple[str, BaseException | None]:
        try:
            await self.see_through(run, errand, standing)
        except payloads.Unreadable as error:
            logger.warning("%s skipped: %s", run.label, error)
            self.metrics.count_drop("unreadable")
            return "skipped", error
        except AlreadyFinished:
            logger.warning("%s was finished by another process meanwhile", run.label)
            return "duplicate", None
        except (Exception, asyncio.CancelledError) as error:
            if run.is_abandoned:
                raise asyncio.CancelledError from None
            return await self.report(run, errand, error), error
        return "done", None

    # Its steps.

    async def take(self, run: Run, payload: str | None) -> Standing:
        """Claim an update that another process may have, after any run that is under way there."""
        while True:
            with run.queries:
                standing = await self.despite_outage(self.inbox.try_take, run.update_id, payload)
            if standing:
                return standing
            await asyncio.sleep(0.2)

    async def give_up(self, run: Run, crashes: int) -> None:
        """It is finished first, in case the error handlers end the process too."""
        self.inbox.finish(run.update_id, run.record.chat)
        await self.unless_hogged(run, self.inbox.save)
        run.record.ended = True
        raise KeptCrashing(f"it ended the process {crashes} times")

    async def resume(self, run: Run, standing: Standing) -> None:
        """Do what an earlier run has left to do."""
        record = run.record
        run.is_repeated |= bool(standing.crashes or standing.remains)
        record.load(standing)
        if record.fsm_left or record.fsm_shared:
            await self.despite_outage(record.settle_fsm)
        for call in list(record.calls.values()):
            try:
                await self.bot(call)
            except TelegramAPIError as error:
                if record.ended:
                    raise
                logger.warning("A call that was waiting has failed: %s", one_line(error))
        if record.mark and not record.ended and (record.reported or not run.is_reporting):
            raise Interrupted(f"{record.mark} had left a mark, so it is not run again")

    async def commit(self, run: Run, answer: Any) -> None:
        """An update that stored nothing makes no commit. It is finished later, in a batch."""
        db, record = run.db, run.record
        answer, run.collects_fsm = answer if isinstance(answer, TelegramMethod) else None, False
        if not (db.fsm or db.has_changes or record.mark or record.run_id):
            return
        async with record.lock:
            own = len(db.deferred)
            fsm = await record.end(answer)
            was_ended, deferred, can_retry = record.ended, db.deferred, not db.has_writes
            while True:
                try:
                    await db.commit()
                    break
                except DatabaseAway as error:
                    if not can_retry:  # the writes are lost, so the handler must run again
                        raise
                    if (await self.wait_for_database(run, error)).finished and not was_ended:
                        break  # the commit went through, and only its reply was lost
                except SQLAlchemyError as error:
                    if not follows_a_caught_error(error):
                        raise
                    logger.warning("%s caught a query's error, so its writes are lost", run.name)
                    await db.release()
                    deferred, own = deferred[own:], 0
                db.deferred = deferred
            record.ended = True
        if db.fsm:
            await self.fsm.publish(db, fsm)
        if fsm and answer:
            record.calls = {id(answer): answer}
            await record.keep_only_the_answer()
        elif not (was_ended or answer or fsm):
            self.inbox.drop(run.update_id)

    async def send_answer(self, run: Run, answer: Any) -> None:
        if isinstance(answer, TelegramMethod) and not run.offer_answer(answer):
            await self.bot(answer)

    async def roll_back(self, run: Run, error: Exception) -> None:
        """Return if the update may run again, or has turned out to be finished."""
        record, fsm = run.record, dict(run.db.fsm)
        record.fsm_left = self.fsm.texts_of(run.db)
        await run.db.rollback()
        if follows_an_outage(error):
            error = DatabaseAway(error)
        if isinstance(error, DatabaseAway):
            standing = await self.wait_for_database(run, error)
            standing = Standing(finished=True) if record.ended else standing
        elif isinstance(error, LostRace) and not record.mark and run.races < MAX_FAILURES:
            run.races, standing = run.races + 1, Standing(finished=record.ended)
        else:
            record.fsm_left = {}
            if run.has_committed:  # its writes stay, so the state that goes with them must too
                run.db.fsm.update(fsm)
            elif record.fsm_shared:
                await self.despite_outage(record.settle_fsm)
            raise error
        run.is_repeated = True
        await self.resume(run, standing)

    async def report(self, run: Run, errand: Errand, error: BaseException) -> str:
        """Give a final error to the error handlers, and return the update's outcome."""
        outcome, record, taken = outcome_of(error), run.record, False
        if outcome in ("given_up", "timed_out", "interrupted"):
            what = "interrupted" if outcome == "interrupted" else "given up"
            logger.error("%s %s: %s", run.label, what, one_line(error))
        if not isinstance(error, Exception):
            error = RuntimeError("The handler raised CancelledError")
        await run.db.release()
        if outcome == "timed_out":  # it must never run again, whatever happens next
            record.mark = record.mark or run.name
            await record.save()
        run.is_reporting, run.is_repeated = True, False
        try:
            taken = await self.ask_error_handlers(run, partial(errand.report, run, error))
        except AlreadyFinished:
            return "duplicate"
        except (Exception, asyncio.CancelledError) as failure:
            if run.is_abandoned:
                raise asyncio.CancelledError from None
            trace = None if isinstance(failure, TelegramAPIError) else failure
            what = f"failed, and so did its error handler: {one_line(failure)}"
            logger.error("%s %s", run.label, what, exc_info=trace)
        if outcome == "refused" and not taken:
            logger.warning("%s got a refusal: %s", run.label, one_line(error))
        elif outcome == "failed" and not taken:
            what = "failed, with no error handler to take it"
            logger.error("%s %s", run.label, what, exc_info=error)
        elif outcome == "failed" and run.event:
            logger.info("%s failed: an error handler took %s", run.label, type(error).__name__)
        return outcome

    async def ask_error_handlers(self, run: Run, ask: Callable[[], Awaitable[Any]]) -> bool:
        """They are held to the same rules as a handler. Return whether one took the error."""
        was_ended = run.record.ended
        while not run.record.reported and run.record.ended == was_ended:
            try:
                answer = await run.call(ask)
                await self.commit(run, answer)
            except Exception as error:
                await self.roll_back(run, error)
            else:
                await self.send_answer(run, answer)
                return answer is not UNHANDLED
        return True

    # When the database is away.

    async def wait_for_database(self, run: Run, error: DatabaseAway) -> Standing:
        """If the database answers at once, the update's own query is to blame, and that counts."""
        logger.warning("%s will run again; %s", run.label, error)
        note_failure = partial(self.inbox.note_failure, run.update_id)
        with run.waits:
            try:
                standing = await note_failure(error.may_be_the_query)
            except DatabaseAway:
                return await self.despite_outage(note_failure, False)
            if not error.may_be_the_query:
                self.inbox.database.write_failed_at = time.monotonic()
            if standing.failures >= MAX_FAILURES and not standing.finished:
                raise GivenUp(f"after {standing.failures} runs; {error}")
            pause = FIRST_DELAY * 2 ** max(standing.failures - 1, 0)
            run.wakes_at = time.monotonic() + pause
            await asyncio.sleep(pause)
        return standing

    async def despite_outage(self, move: Callable[..., Awaitable[T]], *args: Any) -> T:
        """Make a move in the inbox, waiting for as long as the database is away."""
        while True:
            try:
                return await move(*args)
            except DatabaseAway as error:
                if self.stopping:
                    if run := self.running.get(asyncio.current_task()):  # type: ignore[arg-type]
                        run.is_abandoned = True
                    raise asyncio.CancelledError from None
                logger.warning("An update is waiting; %s", error)
            await asyncio.sleep(2 * FIRST_DELAY)

    async def unless_hogged(self, run: Run, move: Callable[..., Any], *args: Any) -> None:
        """For a write that only helps to find an update that crashes. It holds nobody up."""
        with run.queries:
            await self.inbox.database.turns.unless_hogged(in_background(move(*args)))

    # All runs together.

    def tick(self) -> None:
        before, self.ticked_at = self.ticked_at, time.monotonic()
        for run in self.running.values():
            if run and run.is_open:
                run.tick(self.ticked_at - before)

    async def abandon(self, tasks: list[asyncio.Task[Any]]) -> None:
        """Stop these updates where they are. They stay unfinished, for the next process."""
        for task in tasks:
            if run := self.running.get(task):
                run.is_abandoned = True
            task.cancel()
        if tasks:
            await asyncio.wait(tasks, timeout=0.5)

    async def drain(self) -> None:
        """Let what is running finish, but do not sit out a wait that ends after STOP_TIMEOUT."""
        self.stopping, deadline = True, time.monotonic() + self.stop_timeout
        while time.monotonic() < deadline and any(
            not run or run.wakes_at < deadline for run in self.running.values()
        ):
            await asyncio.wait(self.running, timeout=0.05)
        if self.running:
            logger.warning("Left for the next start: %d running updates", len(self.running))
            await self.abandon(list(self.running))

    async def telegram_answers(self) -> bool:
        with suppress(TelegramAPIError):
            try:
                return bool(await self.bot.get_me(request_timeout=2))
            except TelegramUnauthorizedError:
                self.revoked.set()
        return False


def outcome_of(error: BaseException) -> str:
    if isinstance(error, HandlerTimeout):
        return "timed_out"
    if isinstance(error, GivenUp | KeptCrashing | TelegramUnauthorizedError) or is_passing(error):
        return "given_up"
    if isinstance(error, Interrupted):
        return "interrupted"
    return "refused" if isinstance(error, TelegramAPIError) else "failed"
