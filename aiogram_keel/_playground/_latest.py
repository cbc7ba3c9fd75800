"""Keeps the latest traces. A frequent job pushes out no update's."""

from typing import TypeVar

T = TypeVar("T")
MOST = 100  # of updates, and as many of jobs and routes, whose ids are negative


class Latest(dict[int, T]):
    def __setitem__(self, work_id: int, value: T) -> None:
        super().__setitem__(work_id, value)
        if len(self) > MOST:
            for old in [each for each in self if (each < 0) == (work_id < 0)][:-MOST]:
                del self[old]
