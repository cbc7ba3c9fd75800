"""What a journey owes the table of failed work: a new record, or the end of one that it retries."""

import time
from collections.abc import Callable
from typing import Any

from aiogram.dispatcher.event.bases import UNHANDLED
from aiogram.exceptions import TelegramBadRequest, TelegramForbiddenError
from aiogram.methods import TelegramMethod

from aiogram_keel._delivery.api.methods import is_once_only
from aiogram_keel._delivery.api.payloads import Unreadable
from aiogram_keel._delivery.api.requests import freeze
from aiogram_keel._delivery.failing.keeping import describe, is_worth_keeping, record_of
from aiogram_keel._delivery.failing.outcomes import KeptCrashing
from aiogram_keel._delivery.record import State
from aiogram_keel._delivery.running.albums import album_of
from aiogram_keel._delivery.running.errands import Errand
from aiogram_keel._delivery.running.run import Run
from aiogram_keel._storage.database import Transaction
from aiogram_keel._storage.queues.kept import Kept, Row


class Case:
    def __init__(
        self, kept: Kept | None, run: Run, errand: Errand, errand_for: Callable[[str], Errand]
    ) -> None:
        self.kept, self.run, self.errand, self.errand_for = kept, run, errand, errand_for
        self.rows: list[Row] = []  # for its failure, and for the rest of its album
        self.is_served = False  # a handler has taken it, or its stored answer is sent
        self.had_a_handler = True  # when it failed
        self.failed_alone = False  # in a handler, and no other item of an album was kept with it
        self.doubt = ""  # why a retry that has run may not have served it
        self.is_closed = False  # what it owes is committed

    def with_its_album(self) -> list[Errand]:
        return [self.errand, *map(self.errand_for, self.run.record.album_items())]

    @property
    def stands_alone(self) -> bool:
        """Whether it is owed something that no other item of its album can have given it."""
        return bool(self.rows or self.doubt or (self.failed_alone and not self.run.handler))

    async def may_retry(self) -> bool:
        """Asked in its lane, as its chat may have moved on since an admin chose it."""
        assert self.kept and self.errand.retry
        with self.run.queries:
            details = await self.kept.details_of(self.run.update_id)
        dialog = details and not self.errand.retry.is_forced and details.get("fsm")
        if dialog and dialog["is_ours"] and album_of(self.errand.raw):  # its first item may move on
            dialog = None
        self.had_a_handler = bool(details and details.get("had_a_handler"))
        self.failed_alone = bool(details and self.had_a_handler and not details.get("with_album"))
        if not details:
            self.run.note_drop("it was dropped meanwhile")
        elif dialog and not await self.errand.finds_the_same(dialog):
            self.run.note_drop("it would meet another FSM state")
        return not self.run.drop_reason

    def note_return(self, answer: Any) -> None:
        """What failed in a middleware, on its way to no handler, is served once it gets through."""
        run, retry = self.run, self.errand.retry
        if retry and run.caught:
            self.doubt = f"its handler raised {run.caught}, and a middleware caught that"
        elif retry and self.had_a_handler and run.handler not in ("", retry.name):
            self.doubt = f"another handler took it: {run.handler}. If that has served it, drop it"
        is_through = answer is UNHANDLED and not self.had_a_handler
        self.is_served = (run.has_started or is_through) and not self.doubt

    async def note_failure(self, error: Exception, answer: TelegramMethod[Any] | None) -> None:
        """`answer` is all that is left to do, if the final commit has been made."""
        run, kept, errand = self.run, self.kept, self.errand
        if not kept or self.rows or run.record.was_reporting:  # an apology's failure is not kept
            return
        self.is_closed = False
        if not (is_worth_keeping(error) or errand.facts.is_money):
            self.is_served, self.doubt = False, f"Telegram refused a call ({type(error).__name__})"
            return
        if run.record.has_ended and answer:
            is_refused = isinstance(error, TelegramBadRequest | TelegramForbiddenError)
            is_marked = is_once_only(answer) and not is_refused
        else:
            may_have = run.has_committed or isinstance(error, KeptCrashing)  # for all anyone knows
            has_committed = may_have and not run.flags.get("repeatable")
            answer, is_marked = None, run.record.state > State.RUNNING or has_committed
        errands = [errand] if answer or isinstance(error, Unreadable) else self.with_its_album()
        details: Row = {
            "fsm": await errand.dialog(run),
            "had_a_handler": bool(run.handler or is_marked),
        }
        if errands[1:]:  # a retry would repeat what those have stored
            details["with_album"] = True
            is_marked |= bool(run.record.mates.finished or run.record.album_left)
        if answer:
            try:
                details["answer"] = await freeze(answer, run.record.bot)
            except Exception:  # its file is gone, so only the handler could make it again
                is_marked = True
        name = (
            errand.retry.name if errand.retry and answer and not run.handler else errand.name(run)
        )
        failure = describe(kept, error, name, **details)
        for each in errands:
            item = album_of(each.raw)
            row = record_of(kept, failure, each.token, each.raw, each.facts, marked=is_marked)
            row["album"] = item and f"{each.facts.chat_id}:{item}"
            if each.retry:
                what = "its stored answer, which no fix of the handler changes," if answer else "it"
                row |= {"note": f"{what} has failed again", "tried_at": time.time()}
            self.rows.append(row)

    @property
    def must_keep(self) -> bool:
        return bool(self.rows) and (self.errand.facts.is_money or not self.run.is_expected)

    @property
    def is_open(self) -> bool:
        return bool(self.kept and not self.is_closed and (self.must_keep or self.errand.retry))

    async def close(self) -> None:
        """For an update whose own code has made no commit that could carry this."""
        await self.run.record.end_alone(self.close_in, self.must_keep)
        self.is_closed = True

    def close_in(self, db: Transaction, has_written: bool = False) -> None:
        """With the commit that finishes the update, so that no kill can come between the two."""
        if not (self.kept and self.is_open):
            return
        run, record = self.run, self.run.record
        retried = [each.token for each in self.with_its_album() if each.retry]
        if self.must_keep:
            if late := list(set(retried) - {row["token"] for row in self.rows}):
                db.defer(self.kept.settle, (late, "its album has failed again", False))
            # An error handler may have given the money back, and then the order is no longer owed.
            is_repaid = run.has_repaid or (
                self.errand.facts.is_money and (has_written or record.reported)
            )
            for row in self.rows:
                db.defer(self.kept.store, row | {"marked": bool(row["marked"] or is_repaid)})
        elif self.is_served or run.is_expected:
            db.defer(self.kept.settle, (retried, None, False))
        else:
            why = self.doubt or f"no handler ran ({run.drop_reason or 'a middleware'})"
            is_marked = bool(self.doubt and (record.mark or (has_written and not run.caught)))
            db.defer(self.kept.settle, (retried, why, is_marked))
