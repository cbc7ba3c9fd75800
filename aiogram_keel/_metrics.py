"""What the bot measures. No label comes from a user, so users cannot multiply the series."""

import time
from collections import defaultdict
from collections.abc import Awaitable, Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import lru_cache, partial
from typing import Any

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector


@lru_cache(1024)
def _labelled(metric: Any, label: str) -> Any:
    """`labels` takes a lock and checks its arguments, which adds up over every update."""
    return metric.labels(label)


class Metrics:
    def __init__(self) -> None:
        self.started = time.monotonic()
        self.registry = CollectorRegistry()
        ProcessCollector(registry=self.registry)
        counter = partial(Counter, registry=self.registry)
        gauge = partial(Gauge, registry=self.registry)
        self.updates = counter("bot_updates", "Updates, by how they ended", ["outcome"])
        self.handler_seconds = Histogram(
            "bot_handler_seconds", "Time in each handler", ["handler"], registry=self.registry
        )
        self.dropped = counter("bot_dropped", "Updates that no handler got, by why", ["reason"])
        self.jobs = counter("bot_jobs", "Runs of jobs, by how they ended", ["outcome"])
        self.waiting = gauge("bot_updates_waiting", "Updates that are not finished")
        self.oldest = gauge("bot_oldest_update_age_seconds", "How long the oldest has waited")
        self.kept = gauge("bot_failures_kept", "Records of failed work")
        self.webhook_pending = gauge("bot_webhook_pending_updates", "Updates that wait at Telegram")
        self.webhook_error_at = gauge(
            "bot_webhook_last_error_timestamp_seconds", "When a delivery last failed"
        )
        self.failed: dict[str, int] = defaultdict(int)  # by handler, for /stats
        # A feature can add a line to /stats here. Each function takes `db` and `tr`.
        self.stats_lines: list[Callable[..., Awaitable[str]]] = []
        # Each hears the id, the outcome and the error of an update that has ended. A job or a
        # request has a negative id.
        self.listeners: list[Callable[[int, str, BaseException | None], None]] = []
        # The playground puts its recorder here. It gets such an id, its kind, and a name.
        self.trace: Callable[[int, str, str], AbstractContextManager[Any]] = lambda *_: (
            nullcontext()
        )
        self.on_drop: Callable[[str], None] = lambda _reason: None  # for the update's log line

    def announce(self, work_id: int, outcome: str, error: BaseException | None = None) -> None:
        for listener in self.listeners:
            listener(work_id, outcome, error)

    def count_update(self, outcome: str) -> None:
        with suppress(Exception):  # a lost count must not fail an update
            _labelled(self.updates, outcome).inc()

    def time_handler(self, name: str, seconds: float) -> None:
        with suppress(Exception):  # a lost measurement must not roll back or apologise
            _labelled(self.handler_seconds, name).observe(seconds)

    def count_drop(self, reason: str) -> None:
        with suppress(Exception):  # a lost count must not fail an update
            _labelled(self.dropped, reason).inc()
        self.on_drop(reason)

    def handler_totals(self) -> dict[str, tuple[int, float]]:
        """Calls and seconds, by handler."""
        totals: dict[str, dict[str, float]] = defaultdict(dict)
        for metric in self.handler_seconds.collect():
            for sample in metric.samples:
                totals[sample.labels["handler"]][sample.name.rpartition("_")[2]] = sample.value
        return {name: (int(row["count"]), row["sum"]) for name, row in sorted(totals.items())}
