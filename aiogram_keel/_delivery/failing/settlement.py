"""Rule 6: gathers the facts for an update's verdict, and stores that with the update's end.

It goes into the table of failed work and, for news of money, into the journal.
"""

from functools import partial
from typing import Any

from aiogram.dispatcher.event.bases import UNHANDLED
from aiogram.methods import TelegramMethod

from ..._project import get_logger
from ..._storage import journal
from ..._storage.database import Transaction
from ..._storage.queues.kept import Kept
from ..api.methods import is_once_only
from ..running.albums import album_of
from ..running.hooks import names_in
from ..running.run import Run
from ..running.targets import Target
from ..runtime import Runtime
from .keeping import charge_of, is_worth_keeping, records_for
from .outcomes import NothingStored
from .verdict import Events, Verdict, judge

logger = get_logger("transport.runner")


class Settlement:
    def __init__(self, runtime: Runtime, run: Run, target: Target) -> None:
        self.runtime, self.kept, self.run, self.target = runtime, runtime.kept, run, target
        self.events = Events()
        self.is_stored = False

    async def may_retry(self) -> bool:
        """Asked in its lane, as much may have happened since an admin chose it."""
        kept, run, retry = self.kept, self.run, self.target.retry
        assert kept and retry
        with run.queries:
            self.events.earlier, why = await kept.retried_as(run.update_id, retry)
        if not (why or retry.is_forced) and (dialog := self.events.earlier.get("fsm")):
            why = await self.fsm_objection(kept, dialog)
        if why:
            run.on_drop(why)
        return not why

    async def fsm_objection(self, kept: Kept, dialog: dict[str, Any]) -> str | None:
        """An album is judged once, as its first item may move the dialog on."""
        if not (album := album_of(self.target.raw)):
            return await self.target.fsm_objection(dialog)
        key, token = f"{self.target.facts.chat_id}:{album}", self.target.token
        if key not in kept.albums or token in kept.albums[key][1]:  # that was an earlier retry
            kept.albums[key] = await self.target.fsm_objection(dialog), set()
        why, judged = kept.albums[key]
        judged.add(token)
        return why

    async def on_return(self, returned: object) -> None:
        """Before the final commit. Work can have gone wrong although nothing was raised."""
        kept, run, target, events = self.kept, self.run, self.target, self.events
        events.has_returned, events.had_started = True, run.has_started
        events.was_unhandled, events.records = returned is UNHANDLED, []
        if not (kept and (run.logged or run.is_money or kept.requests or target.retry)):
            return
        events.has_effect = run.is_money and await run.will_have_effect()
        errors = [
            each for each in list(run.logged.values()) if not await target.is_expected(run, each)
        ]
        if error := errors[0] if errors else await self.find_nothing_stored(kept, returned):
            more = {"returned": True} | ({} if errors else {"had_a_handler": False})
            events.records = await records_for(
                kept, run, self.with_its_album(), error, None, **more
            )
            events.is_silent_failure = True
            logger.warning("%s is kept, for %s", run.label, type(error).__name__)

    async def find_nothing_stored(self, kept: Kept, returned: object) -> NothingStored | None:
        run, target, events = self.run, self.target, self.events
        if not run.is_money or (charge := charge_of(kept, target))["kind"] != "successful_payment":
            return None
        has_returned = run.has_started and not run.caught
        is_a_gift = isinstance(returned, TelegramMethod) and is_once_only(returned)
        may_be_done = run.flags.get("repeatable") and run.is_repeated and not run.is_retry
        is_unseen = run.flags.get("expected") or not run.sees_commits or is_a_gift or may_be_done
        is_trusted = has_returned and is_unseen
        is_held_back = target.retry and not (run.has_started or events.was_unhandled)
        if events.has_effect or is_trusted or is_held_back:  # the last stays kept as it was
            return None
        async with kept.database.reading(urgent=True) as connection:
            reader: Any = connection
            if await journal.is_served(reader, charge):  # Telegram has told of it twice
                return None
        what = "stored nothing" if run.has_started else f"got it ({run.drop_reason or 'dropped'})"
        return NothingStored(f"{run.handler or 'No handler'} {what}")

    def with_its_album(self) -> list[Target]:
        items = self.run.tracker.album_items()
        return [self.target, *(self.runtime.target_for(self.run, each) for each in items)]

    async def on_failure(self, error: Exception, answer: TelegramMethod[Any] | None) -> None:
        """`answer` is all that is left to do, if the final commit has been made."""
        kept, run, events = self.kept, self.run, self.events
        events.has_effect &= run.tracker.has_ended  # or else that commit was never made
        if events.is_silent_failure and not self.is_stored:  # an error has come after all
            events.records, events.is_silent_failure = [], False
        if not kept or events.records or run.tracker.was_reporting:  # as when an apology fails
            return
        self.is_stored = False
        is_half_done = run.was_committed_for and not run.tracker.has_ended
        if is_worth_keeping(error) or run.is_money or is_half_done:
            write = partial(records_for, kept, run, self.with_its_album(), error, answer)
            events.records = await self.runtime.despite_outage(write)
        else:
            events.refusal = type(error).__name__

    @property
    def verdict(self) -> Verdict:
        return judge(self.events, self.run, self.target)

    @property
    def must_keep(self) -> bool:
        return bool(self.events.records) and self.verdict.is_kept

    @property
    def ends_a_request(self) -> bool:
        """Whether records of the same request are kept, and it has succeeded, or may have."""
        kept, run, events = self.kept, self.run, self.events
        if not (kept and kept.requests and self.target.request in kept.requests):
            return False
        has_failed = (
            run.caught or events.refusal or (events.records and not events.is_silent_failure)
        )
        is_done_in_part = run.handler and (run.has_committed or run.tracker.mark)
        return bool(is_done_in_part) or (events.had_started and not has_failed)

    @property
    def is_owed(self) -> bool:
        is_news = self.run.is_money and not self.events.was_finished
        is_any = self.target.retry or is_news or self.must_keep or self.ends_a_request
        return bool(self.kept and is_any) and not self.is_stored

    async def store(self) -> None:
        """For an update whose own code has made no commit that could carry this."""
        await self.run.tracker.end_alone(self.store_in, self.must_keep)
        self.is_stored = True

    def store_in(self, db: Transaction, has_written: bool = False) -> None:
        """With the commit that finishes the update, so that no kill can come between the two."""
        if not ((kept := self.kept) and self.is_owed):
            return
        run, target, events = self.run, self.target, self.events
        verdict = judge(events, run, target, has_written)
        if self.ends_a_request:
            db.defer(kept.on_success, (target.request, names_in(self.runtime.dp) - {run.handler}))
        records = events.records if verdict.is_kept else []
        retried = {each.token for each in self.with_its_album() if each.retry}
        if tokens := list(retried - {row["token"] for row in records}):
            is_marked = verdict.is_marked and not verdict.is_kept
            db.defer(kept.settle, (tokens, verdict.stays_because, is_marked))
        for row in records:
            db.defer(kept.store, row | {"marked": bool(row["marked"] or verdict.is_marked)})
        if run.is_money and not events.was_finished:
            by = records[0]["name"] if records and run.tracker.mark else run.handler or None
            outcome = "stored" if events.has_effect or run.has_effect else verdict.outcome
            row = {"at": kept.schedule.now(), "name": by, "token": target.token}
            db.defer(journal.store, charge_of(kept, target) | row | {"outcome": outcome})
