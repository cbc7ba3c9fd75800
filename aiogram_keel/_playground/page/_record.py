"""The conversation's steps, for a saved test: the acts, and the messages that came between them."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from ..conversation import NotPossible
from ..conversation._answers import is_late
from ..simulator import Call, Json

MOST = 300


class Record:
    def __init__(self) -> None:
        self.began = self.added_at = time.monotonic()
        self.entries: list[Json | tuple[Call, float]] = []  # a call, and its wait after an act
        self.is_whole = True

    def add(self, entry: Json | tuple[Call, float]) -> None:
        self.is_whole &= len(self.entries) < 10 * MOST
        if self.is_whole:
            self.entries.append(entry)

    @contextmanager
    def acting(self) -> Iterator[None]:
        try:
            yield
        finally:
            self.added_at = time.monotonic()

    def hear(self, call: Call) -> None:
        """An act that is still running may yet take it as a part of its answer."""
        if is_late(call):
            is_a_jobs = call.cause.get("kind") == "job"  # a test's clock need not wait for that
            self.add((call, 0 if is_a_jobs else time.monotonic() - self.added_at))

    def steps(self) -> list[Json]:
        steps: list[Json] = []
        minutes = (time.monotonic() - self.began) // 60 + 1
        for entry in self.entries:
            if isinstance(entry, dict):
                steps.append(entry)
            elif is_late(entry[0]):
                if not steps or steps[-1]["call"] != "late_answer":
                    longer = {"seconds": int(minutes * 60)} if minutes > 60 else {}
                    steps.append({"call": "late_answer", "args": [0], "options": longer})
                steps[-1] |= {"args": [steps[-1]["args"][0] + 1], "waited": entry[1]}
        if not any("who" in step for step in steps):
            raise NotPossible("Send something first: the test repeats this conversation.")
        if len(steps) > MOST or not self.is_whole:
            raise NotPossible(
                f"A test can have {MOST} steps. Clear the conversation, and begin anew."
            )
        return steps
