"""Makes a replay differ in all that will differ on another day: chance, hashes and the time.

A saved test loosens only what was seen to vary, so nothing may stay the same by luck.
"""

import builtins
import datetime
import json
import os
import random
import re
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType, SimpleNamespace
from typing import Any

from .._naming import is_a_librarys, owners_modules

MOST_REPLAYS = 12
SHIFT = datetime.timedelta(days=400, hours=7, minutes=13, seconds=17)  # each field changes


@contextmanager
def replaced(changes: list[tuple[Any, str, Any]]) -> Iterator[None]:
    before = [(owner, name, getattr(owner, name)) for owner, name, _ in changes]
    try:
        for owner, name, value in changes:
            setattr(owner, name, value)
        yield
    finally:
        for owner, name, value in before:
            setattr(owner, name, value)


class Chance:
    """A fork's draws begin at the `first` choice, where -1 is the last, and go on from there."""

    def __init__(self, first: int) -> None:
        self.first, self.drawn = first, Counter[int]()

    def steering(self, original: Callable[..., Any]) -> Callable[..., Any]:
        def draw(*args: Any) -> Any:
            frame: FrameType | None = sys._getframe(1)
            while frame and frame.f_globals.get("__name__") in ("random", "secrets"):
                frame = frame.f_back
            if not (frame and not is_a_librarys(frame.f_code.co_filename)):
                return original(*args)
            limit = args[1] if args[1:] else 0  # or else it is a fraction
            number = self.first + self.drawn[limit]
            self.drawn[limit] += 1
            fraction = (number * 0.381966) % 1 if number >= 0 else 0.999999  # spread evenly
            if not limit:
                return fraction
            return number % limit if limit <= MOST_REPLAYS else limit * int(fraction * 1e6) // 10**6

        return draw

    def steered(self) -> Any:
        kinds: list[Any] = [random.Random, random.SystemRandom]
        changes = [(kind, "_randbelow", self.steering(kind._randbelow)) for kind in kinds]
        fraction = self.steering(random.random)
        owners = [random, getattr(random.choice, "__self__", random)]
        return replaced(changes + [(owner, "random", fraction) for owner in owners])


def at_another_time() -> Any:
    """A fork's own modules read a later time. The machinery's leases and limits do not."""

    class LikeTheReal(type):
        def __call__(cls, *args: Any, **kwargs: Any) -> Any:
            return cls.__bases__[0](*args, **kwargs)

        def __instancecheck__(cls, value: object) -> bool:
            return isinstance(value, cls.__bases__[0])

    def later(real: Any, *names: str) -> Any:
        def shifted(name: str) -> Any:
            return staticmethod(
                lambda *args, **kwargs: getattr(real, name)(*args, **kwargs) + SHIFT
            )

        return LikeTheReal(real.__name__, (real,), {name: shifted(name) for name in names})

    def now() -> float:
        return time.time() + SHIFT.total_seconds()

    def from_now(convert: Any) -> Any:
        return lambda at=None: convert(now() if at is None else at)

    dates = {"datetime": later(datetime.datetime, "now", "utcnow", "today")}
    dates["date"] = later(datetime.date, "today")
    times = {
        "time": now,
        "time_ns": lambda: int(now() * 1e9),
        "strftime": lambda f, at=None: time.strftime(f, at or time.localtime(now())),
        "asctime": lambda at=None: time.asctime(at or time.localtime(now())),
        **{name: from_now(getattr(time, name)) for name in ("localtime", "gmtime", "ctime")},
    }
    stand_ins = {id(getattr(datetime, name)): value for name, value in dates.items()}
    stand_ins |= {id(getattr(time, name)): value for name, value in times.items()}
    stand_ins[id(datetime)] = SimpleNamespace(**vars(datetime) | dates)
    stand_ins[id(time)] = SimpleNamespace(**vars(time) | times)
    found = ((each, *item) for each in owners_modules() for item in vars(each).items())
    changes = [(each, name, stand_ins[id(v)]) for each, name, v in found if id(v) in stand_ins]
    real_import = builtins.__import__

    def import_later(name: str, *args: Any, **kwargs: Any) -> Any:
        """For an import inside a function. One at module level would outlast the replay."""
        module, caller = real_import(name, *args, **kwargs), sys._getframe(1).f_code
        is_the_owners = caller.co_name != "<module>" and not is_a_librarys(caller.co_filename)
        return stand_ins.get(id(module), module) if is_the_owners else module

    return replaced([*changes, (builtins, "__import__", import_later)])


def seed_for_another_order(seen: Any) -> str:
    """A hash seed under which a set of these labels or lines would come out in another order."""

    def lists_in(value: Any) -> Iterator[list[str]]:
        if isinstance(value, str):
            value = re.split(r"[,\n] ?", value)
            yield from [value] * (len(set(value)) > 1)
        elif isinstance(value, dict):
            for name, each in value.items():
                yield from lists_in(each) if name != "answer.outline" else ()
        elif isinstance(value, list):
            if len(value) > 1 and all(isinstance(each, str) for each in value):
                shared = set.intersection(*(set(each.split()) for each in value))  # as "Buy"
                yield [" ".join(w for w in each.split() if w not in shared) for each in value]
            for each in value:
                yield from lists_in(each)

    def count_changes(seed: str) -> int:
        code = "import json; print(sum(list(set(x)) != x for x in json.loads(input())))"
        command, env = [sys.executable, "-S", "-c", code], os.environ | {"PYTHONHASHSEED": seed}
        return int(subprocess.check_output(command, input=json.dumps(lists), env=env, text=True))

    lists = list(lists_in(seen))
    return max(map(str, range(1, 13)), key=count_changes) if lists else "1"
