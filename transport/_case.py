"""What a journey owes the table of failed work: a new record, or the end of one that it retries."""

import time
from typing import Any

from aiogram.dispatcher.event.bases import UNHANDLED
from aiogram.exceptions import TelegramBadRequest, TelegramForbiddenError
from aiogram.methods import TelegramMethod

from storage._kept import Kept, Row
from storage.database import Transaction
from transport._albums import Album, album_of
from transport._errands import Errand
from transport._keeping import describe, is_worth_keeping, record_of
from transport._methods import is_once_only
from transport._requests import freeze
from transport._run import Run


class Case:
    def __init__(self, kept: Kept | None, run: Run, errand: Errand) -> None:
        self.kept, self.run, self.errand = kept, run, errand
        self.rows: list[Row] = []  # for its failure, and for the rest of its album
        self.is_served = False  # a handler has taken it, or its stored answer is sent
        self.had_a_handler = True  # when it failed
        self.is_closed = False  # what it owes is committed

    async def may_retry(self) -> bool:
        """Asked in its lane, as its chat may have moved on since an admin chose it."""
        assert self.kept and self.errand.retry
        with self.run.queries:
            details = await self.kept.details_of(self.run.update_id)
        dialog = details and not self.errand.retry.is_forced and details.get("fsm")
        self.had_a_handler = bool(details and details.get("had_a_handler"))
        if not details:
            self.run.drop_reason = "it was dropped meanwhile"
        elif dialog and not await self.errand.finds_the_same(dialog):
            self.run.drop_reason = "it would meet another FSM state"
        return not self.run.drop_reason

    def note_return(self, answer: Any) -> None:
        """What failed in a middleware, on its way to no handler, is served once it gets through."""
        self.is_served = self.run.has_started or (answer is UNHANDLED and not self.had_a_handler)

    async def note_failure(
        self, error: Exception, answer: TelegramMethod[Any] | None, album: Album | None
    ) -> None:
        """`answer` is all that is left to do, if the final commit has been made."""
        run, kept, errand = self.run, self.kept, self.errand
        if not kept or self.rows or run.record.was_reporting:  # an apology's failure is not kept
            return
        self.is_closed = False
        if not (is_worth_keeping(error) or errand.facts.is_money or errand.retry):
            return
        if run.record.ended and answer:
            is_refused = isinstance(error, TelegramBadRequest | TelegramForbiddenError)
            is_marked = is_once_only(answer) and not is_refused
        else:
            has_committed = run.has_committed and not run.flags.get("repeatable")
            answer, is_marked = None, bool(run.record.mark or run.record.ended or has_committed)
        details: Row = {
            "fsm": await errand.dialog(run),
            "had_a_handler": bool(run.handler or is_marked),
        }
        if answer:
            try:
                details["answer"] = await freeze(answer, run.record.bot)
            except Exception:  # its file is gone, so only the handler could make it again
                is_marked = True
        failure = describe(kept, error, errand.name(run), **details)
        for each in (errand, *(album.idle.values() if album and album.overlaps else ())):
            item = album_of(each.raw)
            row = record_of(kept, failure, each.token, each.raw, each.facts, marked=is_marked)
            row["album"] = item and f"{each.facts.chat_id}:{item}"
            if each.retry:
                row |= {"note": "it has failed again", "tried_at": time.time()}
            self.rows.append(row)

    @property
    def must_keep(self) -> bool:
        return bool(self.rows) and (self.errand.facts.is_money or not self.run.is_expected)

    @property
    def is_open(self) -> bool:
        return bool(self.kept and not self.is_closed and (self.must_keep or self.errand.retry))

    def close_in(self, db: Transaction) -> None:
        """With the commit that finishes the update, so that no kill can come between the two."""
        if not (self.kept and self.is_open):
            return
        if self.must_keep:
            for row in self.rows:
                db.defer(self.kept.store, row)
        elif self.is_served or self.run.is_expected:
            db.defer(self.kept.settle, ([self.run.update_id, *self.run.record.mates], None))
        else:
            why = self.run.drop_reason or "a middleware"
            db.defer(self.kept.settle, ([self.run.update_id], f"no handler ran ({why})"))
