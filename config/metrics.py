"""What the bot measures. No label comes from a user, so users cannot multiply the series."""

import time
from collections import defaultdict

from prometheus_client import CollectorRegistry, Counter, Histogram, ProcessCollector


class Metrics:
    def __init__(self) -> None:
        self.started = time.monotonic()
        self.registry = CollectorRegistry()
        ProcessCollector(registry=self.registry)
        self.updates = Counter(
            "bot_updates", "Updates, by how they ended", ["outcome"], registry=self.registry
        )
        self.handler_seconds = Histogram(
            "bot_handler_seconds", "Time in each handler", ["handler"], registry=self.registry
        )

    def handler_totals(self) -> dict[str, tuple[int, float]]:
        """Calls and seconds, by handler."""
        totals: dict[str, dict[str, float]] = defaultdict(dict)
        for metric in self.handler_seconds.collect():
            for sample in metric.samples:
                totals[sample.labels["handler"]][sample.name.rpartition("_")[2]] = sample.value
        return {name: (int(row["count"]), row["sum"]) for name, row in sorted(totals.items())}
