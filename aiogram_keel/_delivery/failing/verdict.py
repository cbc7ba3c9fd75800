"""What an update owes the table of failed work: a new record, or the end of one that it retries."""

from dataclasses import dataclass, field
from typing import NamedTuple

from ..._storage.queues.kept import Row
from ..running.run import Run
from ..running.targets import Target


@dataclass(slots=True)
class Events:
    """What the runner has seen, besides what its `run` knows."""

    earlier: Row = field(default_factory=dict)  # the details of the record that it retries
    was_finished: bool = False  # by an earlier run, which left only the answer to send
    has_returned: bool = False
    had_started: bool = False  # a handler had, by then
    was_unhandled: bool = False  # that is what the dispatcher returned
    records: list[Row] = field(default_factory=list)  # of its failure, and the rest of its album
    is_silent_failure: bool = False  # those are of a logged error, or of a payment with no effect
    has_effect: bool = False  # of news of money
    refusal: str = ""  # the type of an error that is not worth keeping
    album_was_served: bool = False  # through another item, which had collected this one


class Verdict(NamedTuple):
    is_kept: bool  # its records are to be stored
    is_served: bool
    stays_because: str | None  # of a record that it retries; None if that can go
    is_marked: bool  # what is kept, or stays, gets a mark
    stands_alone: bool  # it is owed something that no other item of its album can have given it
    outcome: str  # for the journal, if it is news of money and has had no effect


def judge(events: Events, run: Run, target: Target, has_written: bool = False) -> Verdict:
    """`has_written` tells of the commit that the verdict goes into."""
    retry, tracker, is_money = target.retry, run.tracker, target.facts.is_money
    had_a_handler = events.earlier.get("had_a_handler", not retry)
    doubt = events.refusal and f"Telegram refused a call ({events.refusal})"
    if retry and events.has_returned and not doubt:
        if run.caught:
            doubt = f"its handler raised {run.caught}, and a middleware caught that"
        elif had_a_handler and run.handler not in ("", retry.name):
            doubt = f"another handler took it: {run.handler}. If that has served it, drop it"
    # What failed in a middleware, on its way to no handler, is served once it gets through.
    is_through = events.was_unhandled and not had_a_handler
    is_served = (events.was_finished or events.had_started or is_through) and not doubt
    is_served |= events.album_was_served
    failed_alone = retry and had_a_handler and not events.earlier.get("with_album")
    stands_alone = bool(events.records or doubt or (failed_alone and not run.handler))
    if events.records and (is_money or not run.is_expected):
        # An error handler may have given the money back, and then the order is no longer owed.
        is_repaid = run.has_repaid or (is_money and (has_written or tracker.reported))
        if events.is_silent_failure:  # no error handler has run
            is_repaid = events.has_effect if is_money else has_written
        return Verdict(
            True, is_served, "its album has failed again", is_repaid, stands_alone, "kept"
        )
    outcome = "handled" if events.had_started else "dropped"
    if is_served or run.is_expected:
        return Verdict(False, is_served, None, False, stands_alone, outcome)
    why = doubt or f"no handler ran ({run.drop_reason or 'a middleware'})"
    is_marked = bool(doubt and (tracker.mark or (has_written and not run.caught)))
    return Verdict(False, False, why, is_marked, stands_alone, "kept" if retry else outcome)
