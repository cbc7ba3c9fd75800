"""Notices what would go wrong in production although the conversation looks right.

A handler that fails gets the user an apology, and one that is slow with the write lock delays
others. A strict world makes either fail the test.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from ..._errors import Interrupted


class HeldTheLock(AssertionError):
    """A handler kept its turn to write through slow work."""


class Faults:
    def __init__(self) -> None:
        self.is_strict = False
        self.found: list[BaseException] = []
        self.met: dict[str, None] = {}  # the names of all, in order
        self.allowed: set[str] = set()
        self.expected: tuple[type[BaseException], ...] = ()

    def note_end(self, _id: int, outcome: str, error: BaseException | None) -> None:
        """An unreadable update, or a restart, is the test's own doing."""
        if error and outcome != "skipped" and not isinstance(error, Interrupted):
            self.note(error)

    def note_slow_write(self, complaint: str) -> None:
        self.note(HeldTheLock(complaint))

    def note(self, error: BaseException) -> None:
        self.met[type(error).__name__] = None
        if type(error).__name__ in self.allowed:
            return
        if self.is_strict or isinstance(error, self.expected):
            self.found.append(error)

    def check(self) -> None:
        for error in self.found:
            if not isinstance(error, self.expected):
                self.found.remove(error)
                name = type(error).__name__
                error.add_note(f"The bot met this. If it should: with world.expect_error({name}):")
                raise error

    @contextmanager
    def expecting(self, kind: type[BaseException]) -> Iterator[None]:
        before, self.expected = self.expected, (*self.expected, kind)
        try:
            yield
        finally:
            self.expected = before
        if not any(isinstance(error, kind) for error in self.found):
            raise AssertionError(f"No handler, job or route failed with {kind.__name__}")
        self.found = [error for error in self.found if not isinstance(error, kind)]
