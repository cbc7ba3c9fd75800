"""Repeating jobs. However many processes share the database, one of them runs each job."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from typing import Any

Job = Callable[..., Awaitable[Any]]


@dataclass
class Jobs:
    """Take it as `jobs` in a start-up hook. The transport runs what is listed here."""

    listed: dict[Job, float] = field(default_factory=dict)

    def every(self, seconds: float, job: Job) -> None:
        """Call `job` with pauses of `seconds`. It takes `bot`, `session` and the rest by name.

        Its writes are committed when it returns. If it fails, they are rolled back, the error is
        logged, and the next round goes ahead. A send that must wait commits the writes before it.
        """
        self.listed[job] = seconds
