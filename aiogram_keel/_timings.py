"""How long the machinery waits, in seconds, and how often it tries.

They are no settings: the delivery rules count on them. A test passes a shorter set to the bot that
it starts.
"""

from dataclasses import dataclass
from typing import Any


@dataclass(slots=True)
class Timings:
    # A chat's order.
    slow: float = 2  # of a handler's own work, after which its chat goes on beside it
    query_patience: float = 1  # Telegram gives up on a press or a checkout after about ten
    album_quiet: float = 0.5  # after an item, until an album counts as whole: Telegram marks no end
    album_restart: float = 10  # the same under a webhook, for one that the last process has left
    webhook_patience: float = 10  # of a request. The run goes on after it, and Telegram asks again

    # Calls to Telegram.
    give_up_after: float = 60  # for a call that keeps failing while others go through
    longest_lock: float = 10  # that a call waits with uncommitted writes
    others_patience: float = 2  # that its locks may keep other work waiting meanwhile
    set_up_within: float = 10  # in which a proxy in front of a Bot API server may still be starting

    # A streamed answer.
    private_pause: float = 1  # between two signs of progress: Telegram allows one a second,
    group_pause: float = 3.5  # or 20 a minute
    renew_draft: float = 20  # Telegram shows one for 30

    # The database.
    lock_patience: float = 1  # that a turn to write can keep others waiting before the log says so
    own_lock_patience: float = 5  # for a handler's own lock, as long as SQLite itself would wait
    jam_after: float = 60  # in which nothing was given back; /healthz tells after a quarter of it

    # Several processes.
    claim: float = 5  # that other replicas stay off an update, and so the delay if this one dies
    lease: float = 6  # that a lease outlasts a holder that was killed
    renew_every: float = 1.5  # both of those
    stuck_after: float = 60  # of a blocked event loop, after which they are no longer renewed

    # Work that fails.
    first_delay: float = 1  # before the second run after a failed query; it doubles
    max_outages: int = 60  # runs that an outage ends, although the database takes writes in between
    job_pauses: tuple[float, ...] = (2, 10, 60, 300)  # before each further try of a job
    after_own_fault: float = 60  # until another try, if the machinery fails and not a handler
    clearing: float = 5  # for running updates to finish, and then for a suspect of crashes alone
    gather_alerts: float = 2  # before an alert, so that it counts a whole burst
    most_kept: int = 10_000  # records

    # None stands for the constant of that name in the file named. Those were released, so a fork
    # may have edited them, and its tests may set them.
    first_pause: float | None = None  # _delivery/calls/retries.py
    longest_pause: float | None = None
    call_timeout: float | None = None  # _TIMEOUT in _delivery/calls/session.py
    unhealthy_after: float | None = None  # _delivery/polling.py
    max_waiting: int | None = None
    token_check_seconds: float | None = None  # _delivery/webhook.py
    own_query_timeout: float | None = None  # TIMEOUT in _storage/sql/engines.py
    wait_for_server: int | None = None  # _storage/migrations


USUAL = Timings()


def set_timings(bot: Any, timings: Timings) -> None:
    vars(bot.session).update(_timings=timings, timeout=timings.call_timeout or bot.session.timeout)


def timings_of(bot: Any) -> Timings:
    """A bot that a fork has made for itself has the usual ones."""
    return getattr(bot.session, "_timings", USUAL)
