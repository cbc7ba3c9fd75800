"""Takes one update through the states of storage/inbox.py, for polling and the webhook alike."""

import asyncio
import json
import logging
import time
from collections.abc import Awaitable, Callable, Coroutine
from contextlib import suppress
from contextvars import Context
from typing import Any, TypeVar

from aiogram import Bot, Dispatcher
from aiogram.dispatcher.event.bases import UNHANDLED
from aiogram.exceptions import TelegramAPIError, TelegramUnauthorizedError
from aiogram.methods import TelegramMethod
from aiogram.types import ErrorEvent
from structlog.contextvars import bind_contextvars

from config.errors import one_line
from config.metrics import Metrics, _labelled
from storage import database
from storage.database import DatabaseAway, LostRace
from storage.engines import _follows_an_outage
from storage.fsm import ExpiringStorage
from storage.inbox import Inbox, _AlreadyFinished, _Standing
from transport import _hooks, _requests, _run, payloads
from transport._albums import Albums
from transport._quarantine import GUILTY, Quarantine
from transport._released import Unfinished, _keep_refusals_quiet, _ReleasedProcessor, pass_on
from transport._run import Album, HandlerTimeout, Rewind, Run
from transport.retries import is_passing

__all__ = ["HandlerTimeout", "Processor", "Unfinished", "log", "pass_on"]

logger = logging.getLogger(__name__)
T = TypeVar("T")

MAX_FAILURES = 6  # of an update's own queries, while the database is there
FIRST_DELAY = 1  # seconds before the second run; it doubles
DRAIN = 6  # seconds that running updates get at a stop

Fields = dict[str, Any]


class Processor(_ReleasedProcessor):
    def __init__(self, dp: Dispatcher, bot: Bot, inbox: Inbox, metrics: Metrics) -> None:
        self.dp, self.bot, self.inbox, self.metrics = dp, bot, inbox, metrics
        self.fsm = dp.storage if isinstance(dp.storage, ExpiringStorage) else ExpiringStorage()
        self.context = Context()  # each update starts from a copy of it
        self.time_limit = 600.0
        self.revoked = asyncio.Event()
        self.running: dict[asyncio.Task[Any], Run | None] = {}
        self.stopping = False
        self.albums = Albums(self)
        self._quarantine = Quarantine()
        self._abandoned: set[object] = set()
        _hooks.install(dp)
        _keep_refusals_quiet(dp)

    def spawn(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        task = asyncio.create_task(work, context=self.context.copy())
        self.running[task] = None
        task.add_done_callback(self.running.pop)
        return task

    async def handle(
        self, raw: Fields, *, take: bool, crashes: int = 0, album: Album | None = None
    ) -> None:
        """Return once the update is finished. `take` is for one that another process may have."""
        update_id = raw["update_id"]
        bind_contextvars(update_id=update_id)
        standing = await self.despite_outage(self.inbox.take, update_id) if take else _Standing()
        if standing.finished and not standing.remains:
            self.inbox.drop(update_id)
            self._announce(update_id, "duplicate")
            return
        db = self.inbox.database.transaction()
        run = Run(update_id, payloads.lane_of(raw), db, self.time_limit)
        if run.task in self.running:
            self.running[run.task] = run
        crashes = max(crashes, standing.crashes)
        run.repeated, run.ended, run.album = bool(crashes), standing.finished, album
        _run.current.set(run)
        database._current.set(db)  # noqa: SLF001
        try:
            if crashes >= GUILTY:
                log(update_id, logging.ERROR, f"given up: it ended the process {crashes} times")
                self.inbox.finish(update_id, run.chat)
                self._announce(update_id, "given_up")
                return
            leave = await self._quarantine.enter(crashes)
            try:
                if crashes:
                    await self.despite_outage(self.inbox.expect_crash, update_id, crashes + 1)
                outcome, error = await self._live(run, raw, standing.remains)
                if crashes:  # cleared of suspicion before the next suspect starts
                    await self.despite_outage(self.inbox.save_finished)
            finally:
                leave()
            self._announce(update_id, outcome, error)
        finally:
            run.close()
            await db.release()

    async def _live(
        self, run: Run, raw: Fields, remains: str | None
    ) -> tuple[str, BaseException | None]:
        """The handler, its commit, the answer that it returned, and then any error handler."""
        if run.album:
            run.album.enter(run.task)
        try:
            run.update = update = payloads.parse(raw, self.bot)
            if run.ended:
                await self._resume(run, remains)
            else:
                await self._see_through(run, lambda: self._feed(update))
        except payloads.Unreadable as error:
            log(run.update_id, logging.WARNING, f"skipped: {error}")
            self.metrics.count_drop("unreadable")
            result: tuple[str, BaseException | None] = "skipped", error
        except _AlreadyFinished:
            log(run.update_id, logging.WARNING, "was finished by another process meanwhile")
            self.inbox.drop(run.update_id)
            return "duplicate", None
        except (Exception, asyncio.CancelledError) as error:
            self._stop_if_abandoned(run)
            result = await self._report(run, error), error
        else:
            result = "done", None
        if run.album:
            await run.album.wait_for_the_rest(run.task)
        if run.update_id in self.inbox.held or not run.ended:
            self.inbox.finish(run.update_id, run.chat)
        return result

    async def _feed(self, update: Any) -> Any:
        answer = await self.dp.feed_update(self.bot, update, bots=(self.bot,))
        if answer is UNHANDLED:
            self.metrics.count_drop("no_handler")
        return answer

    async def _see_through(self, run: Run, job: Callable[[], Awaitable[Any]]) -> None:
        """Run `job` until it has committed, and send what it returned."""
        races, run.db.fsm_is_staged = 0, False
        while True:
            try:
                answer = await run.work(job)
                self._stop_if_abandoned(run)
                answer = answer if isinstance(answer, TelegramMethod) else None
                fsm_changes = await self._commit(run, answer)
                break
            except BaseException as error:
                await run.db.rollback()
                self._stop_if_abandoned(run)
                if isinstance(error, Exception) and _follows_an_outage(error):
                    error = DatabaseAway(error)
                if isinstance(error, Rewind):
                    await run.sleep(error.seconds)
                elif isinstance(error, DatabaseAway):
                    if (standing := await self._wait_for_database(run, error)).finished:
                        run.ended = True  # the commit went through, and its reply did not
                        await self._resume(run, standing.remains)
                        return
                elif not isinstance(error, LostRace) or (races := races + 1) >= MAX_FAILURES:
                    raise
            run.repeated = True
            run.journal.catch_up(run.db.lock.commits)
            run.journal.rewind()
        if run.db.fsm:
            await self.fsm.publish(run.db, fsm_changes)
        if answer:
            if fsm_changes:
                await self._keep_only_the_answer(run, await _requests.freeze(answer, self.bot))
            await self.bot(answer)

    async def _keep_only_the_answer(self, run: Run, call: Any) -> None:
        """The answer can wait for long, and a restart must not put back older state by then."""
        with suppress(DatabaseAway):
            await self.inbox.change_remains(run.update_id, json.dumps({"call": call}))

    async def _commit(self, run: Run, answer: Any, surely: bool = False) -> Fields:
        """Store the writes, FSM changes and answer, and end the update, all in one commit."""
        db, fsm_changes = run.db, self.fsm.stage(run.db) if run.db.fsm else {}
        db.fsm_is_staged = True
        if run.ended or not (db.has_changes or fsm_changes or db.lock.commits or surely):
            await db.commit()  # an update that stored nothing is finished later, in a batch
            return fsm_changes
        call = answer and await _requests.freeze(answer, self.bot)
        remains = json.dumps({"call": call, "fsm": fsm_changes}) if call or fsm_changes else None
        deferred, db.deferred = db.deferred, []
        only_deferred = not db.has_changes
        while not run.ended:
            db.deferred = list(deferred)
            self.inbox.end(db, run.update_id, run.chat, remains)
            try:
                await db.commit()
                run.ended = True
            except DatabaseAway as error:
                if not only_deferred:  # the rest is lost, so the handler must run again
                    raise
                run.ended = (await self._wait_for_database(run, error)).finished
        if not remains:
            self.inbox.drop(run.update_id)
        return fsm_changes

    async def _resume(self, run: Run, remains: str | None) -> None:
        """Do what an ended update has left to do."""
        left = json.loads(remains or "{}")
        await self.fsm.publish(run.db, left.get("fsm", {}))
        if left.get("call"):
            if left.get("fsm"):
                await self._keep_only_the_answer(run, left["call"])
            await self.bot(_requests.thaw(left["call"]))

    async def _wait_for_database(self, run: Run, error: DatabaseAway) -> _Standing:
        """An outage is excused only if the database is still away when it is asked at once."""
        log(run.update_id, logging.WARNING, f"will run again; {error}")
        try:
            standing = await self.inbox.note_failure(run.update_id, error.may_be_the_query)
        except DatabaseAway:
            standing = await self.despite_outage(self.inbox.note_failure, run.update_id, False)
        else:
            if not error.may_be_the_query:
                self.inbox.database.write_failed_at = time.monotonic()
            if standing.failures >= MAX_FAILURES and not standing.finished:
                raise _GivenUp(f"after {standing.failures} runs; {error}")
            await run.sleep(FIRST_DELAY * 2 ** max(standing.failures - 1, 0))
        return standing if not run.ended else _Standing()

    async def _report(self, run: Run, error: BaseException) -> str:
        """Give a final error to the error handlers, and return the update's outcome."""
        outcome = _outcome_of(error)
        if outcome in ("given_up", "timed_out"):
            log(run.update_id, logging.ERROR, f"given up: {one_line(error)}")
        if isinstance(error, asyncio.CancelledError):
            error = RuntimeError("The handler raised CancelledError")
        assert run.update and isinstance(error, Exception)
        event, taken = ErrorEvent(update=run.update, exception=error), False

        async def ask_error_handlers() -> Any:
            nonlocal taken
            data = {**self.dp.workflow_data, "bot": self.bot, **run.data, "is_final": True}
            answer = await self.dp.propagate_event("error", event, **data)
            taken = answer is not UNHANDLED
            return answer

        try:
            if outcome == "timed_out":  # it must never run again, whatever happens next
                await self._commit(run, None, surely=True)
            await self._see_through(run, ask_error_handlers)
        except _AlreadyFinished:
            return "duplicate"
        except (Exception, asyncio.CancelledError) as failure:
            self._stop_if_abandoned(run)
            trace = None if isinstance(failure, TelegramAPIError) else failure
            what = f"failed, and so did its error handler: {one_line(failure)}"
            log(run.update_id, logging.ERROR, what, trace)
        if outcome == "refused" and not taken:
            log(run.update_id, logging.WARNING, f"got a refusal: {one_line(error)}")
        elif outcome == "failed" and not taken:
            log(run.update_id, logging.ERROR, "failed, with no error handler to take it", error)
        elif outcome == "failed":
            log(
                run.update_id, logging.INFO, f"failed: an error handler took {type(error).__name__}"
            )
        return outcome

    async def despite_outage(self, move: Callable[..., Awaitable[T]], *args: Any) -> T:
        """Make a move in the inbox, waiting for as long as the database is away."""
        while True:
            try:
                return await move(*args)
            except DatabaseAway as error:
                if self.stopping:
                    self._abandoned.add(asyncio.current_task())
                    raise asyncio.CancelledError from None
                logger.warning("An update is waiting; %s", error)
            await asyncio.sleep(2 * FIRST_DELAY)

    def _stop_if_abandoned(self, run: Run) -> None:
        """A handler can catch its cancellation, or turn it into another error."""
        if run.task in self._abandoned:
            raise asyncio.CancelledError

    async def check_times(self) -> None:
        for run in filter(None, self.running.values()):
            run.check_time()

    async def abandon(self, tasks: list[asyncio.Task[Any]]) -> None:
        """Stop these updates where they are. They stay unfinished, for the next process."""
        for task in tasks:
            self._abandoned.add(task)
            task.add_done_callback(self._abandoned.discard)
            task.cancel()
        if tasks:
            await asyncio.wait(tasks, timeout=0.5)

    async def drain(self) -> None:
        """Let what is running finish. What does not is still in the inbox, or with Telegram."""
        self.stopping, deadline = True, time.monotonic() + DRAIN
        while time.monotonic() < deadline and any(
            not run or run.wakes_at < deadline for run in self.running.values()
        ):
            await asyncio.wait(self.running, timeout=0.05)
        if self.running:
            logger.warning("Left for the next start: %d running updates", len(self.running))
            await self.abandon(list(self.running))

    async def telegram_answers(self) -> bool:
        try:
            await self.bot.get_me(request_timeout=2)
        except TelegramAPIError as error:
            if isinstance(error, TelegramUnauthorizedError):
                self.revoked.set()
            return False
        return True

    def _announce(self, update_id: int, outcome: str, error: BaseException | None = None) -> None:
        self.count(outcome)
        for listener in self.metrics.listeners:
            listener(update_id, outcome, error)

    def count(self, outcome: str) -> None:
        with suppress(Exception):  # a lost count must not cost the user a reply
            _labelled(self.metrics.updates, outcome).inc()


class _GivenUp(Exception):
    """An update's own query keeps failing, although the database is there."""


def _outcome_of(error: BaseException) -> str:
    if isinstance(error, HandlerTimeout):
        return "timed_out"
    if isinstance(error, _GivenUp | TelegramUnauthorizedError) or is_passing(error):
        return "given_up"
    return "refused" if isinstance(error, TelegramAPIError) else "failed"


def log(update_id: int, level: int, what: str, error: BaseException | None = None) -> None:
    logger.log(level, "Update %s %s", update_id, what, exc_info=error)
