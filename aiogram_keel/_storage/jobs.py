"""Work for later: at an interval, at set times, or once. Take it as `jobs`.

A job is a module-level async function that takes `bot`, `session` and the rest by name. Its writes
are committed when it returns, and rolled back if it fails. However many processes share the
database, one of them runs it.
"""

import inspect
import json
import math
import secrets
import time
from collections.abc import Awaitable, Callable
from dataclasses import InitVar, astuple, dataclass, field
from datetime import datetime, timedelta
from typing import Any

from aiogram.fsm.context import FSMContext

from .fsm.idle import Dialog, as_left, describe, read
from .queues.functions import IDLE, Job, find_job, name_of
from .queues.schedule import Schedule
from .work import current_work

_MAX_KEY = 200  # characters


@dataclass
class Jobs:
    listed: dict[Job, float] = field(default_factory=dict)  # by `every`
    schedule: Schedule = field(init=False, repr=False, compare=False)  # open_services sets it
    _is_paced: InitVar[object] = None  # an earlier release took this

    def every(self, seconds: float, job: Job) -> None:
        """In a start-up hook. Runs at each start, and then with pauses of `seconds`."""
        self.listed[job] = seconds

    def refresh(self, seconds: float, reload: Callable[[], Awaitable[object]]) -> None:
        """For a cache. Each process calls `reload` before its start-up hooks, and then so often."""
        self.schedule.refreshers.append((seconds, reload))

    def cron(self, expression: str, job: Job) -> None:
        """In a start-up hook. Runs at times such as "0 9 * * mon-fri", in TIMEZONE.

        Times that were missed while the bot was down make one late run.
        """
        self.schedule.add_cron(expression, job)

    async def later(
        self,
        when: float | timedelta | datetime,
        job: Job,
        key: str | int | None = None,
        **arguments: Any,
    ) -> None:
        """Run `job(**arguments)` once, in so many seconds or at that time.

        It is stored with the caller's commit, or not at all. It replaces a job with the same `key`.
        """
        row = self._row(when, job, arguments)
        unique = f"once:{time.time_ns()}:{secrets.token_hex(4)}"  # in the order of the calls
        await self.schedule.change(unique if key is None else _stored(key), row, key is not None)

    async def if_idle(
        self, state: FSMContext, when: float | timedelta | datetime, job: Job, **arguments: Any
    ) -> None:
        """As `later`, but only if the dialog is then still as this update leaves it.

        The job can take `state`, and runs in its chat's order. A second call for the same dialog
        and job replaces the first.
        """
        if not isinstance(state, FSMContext):
            raise TypeError("jobs.if_idle takes the handler's `state` first")
        row = self._row(when, job, arguments)
        row["name"] = IDLE + row["name"]
        key = f"{row['name']} {json.dumps(astuple(state.key))}"

        def with_dialog(dialog: Dialog) -> str:
            return json.dumps(arguments | {"state": describe(state.key, dialog)})

        async def follow_the_handler() -> None:
            if (now := with_dialog(await as_left(state, before))) != row["arguments"]:
                work.unit.defer(self.schedule.store_arguments, (key, row["due_at"], now))

        arguments, before = json.loads(row["arguments"]), await read(state)
        row["arguments"] = with_dialog(before)
        await self.schedule.change(key, row)
        if (work := current_work()).is_working:
            work.at_return.append(follow_the_handler)

    def _row(self, when: object, job: Job, arguments: dict[str, Any]) -> dict[str, Any]:
        if find_job(name := name_of(job)) != job:
            raise TypeError(f"{name} is not a module-level async function of your own, as a job is")
        (signature := inspect.signature(job)).bind_partial(**arguments)
        if taken := signature.parameters.keys() & {"when", "job", "key"}:
            raise TypeError(f"{name} cannot take {min(taken)}, which is `later`'s own: rename it")
        return {"name": name, "arguments": _as_json(arguments), "due_at": self._time_of(when)}

    async def cancel(self, key: str | int) -> None:
        """Remove the job that `later` stored with this key. One that has begun is not retried."""
        await self.schedule.change(_stored(key), None)

    def _time_of(self, when: object) -> float:
        if isinstance(when, datetime) and when.tzinfo:
            return when.timestamp()
        seconds = when.total_seconds() if isinstance(when, timedelta) else when
        if not (isinstance(seconds, int | float) and math.isfinite(seconds)):
            raise TypeError(f"`when` is seconds, a timedelta or a datetime with a zone: {when!r}")
        return self.schedule.now() + seconds


def _stored(key: str | int) -> str:
    if len(str(key)) > _MAX_KEY:
        raise ValueError(f"A job's key can have {_MAX_KEY} characters at most")
    return f"key:{json.dumps(str(key))}"


def _as_json(arguments: dict[str, Any]) -> str:
    for name, value in arguments.items():
        try:
            is_json = json.loads(json.dumps(value, allow_nan=False)) == value
        except (TypeError, ValueError):
            is_json = False
        if not is_json:
            raise TypeError(
                f"The job's argument {name} is not JSON. "
                "Pass text, numbers, lists, and dicts with text keys."
            )
    return json.dumps(arguments)
