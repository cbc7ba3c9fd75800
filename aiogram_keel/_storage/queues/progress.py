"""What the next process must know of an update, as JSON: in the column `remains`, or in a file."""

import json
import os
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, Self

Call = dict[str, Any]  # a Bot API method, with its parameters and files


@dataclass(slots=True)
class Progress:
    mark: str | None = None  # the name of the handler that must not run again
    reported: bool = False  # nor must its error handler
    spent: bool = False  # a call such as a gift may have been made since the row was written
    call: Call | None = None  # the answer that the handler has returned
    calls: list[Call] = field(default_factory=list)  # those that are waiting
    tried: Call | None = None  # an answer that must not be sent twice
    fsm: dict[str, str | None] = field(default_factory=dict)  # changes that are not stored yet
    fsm_shared: dict[str, list[str | None]] = field(default_factory=dict)  # stored early: old, new
    album: list[str] = field(default_factory=list)  # the payloads of the items that it collected

    @classmethod
    def parse(cls, text: str | None) -> Self:
        """Raise ValueError if it is damaged."""
        if not isinstance(found := json.loads("{}" if text is None else text), dict):
            raise ValueError("The stored progress of this update is not a JSON object")
        return cls(**{each.name: found[each.name] for each in fields(cls) if found.get(each.name)})

    def dumps(self) -> str:
        return json.dumps({each.name: getattr(self, each.name) for each in fields(self)})


def sync_folder(folder: Path) -> None:
    """A file's name outlives a power cut only once its folder is on the disk."""
    if os.name == "posix":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


class MarkFiles:
    """Marks that lie beside a SQLite file, while its write lock is taken.

    A handler that has written and then pays holds that lock itself. Committing for it would keep
    the debit even if the payment is refused, and with no mark a second run would pay again.
    """

    def __init__(self, database_file: str, bot_id: int) -> None:
        self.folder = Path(f"{database_file}-marks", str(bot_id)).absolute()

    def write(self, update_id: int, mark: Progress) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        draft = self.folder / f"{update_id}.new"
        with draft.open("w") as file:
            file.write(mark.dumps())
            file.flush()
            os.fsync(file.fileno())
        draft.replace(self.folder / str(update_id))
        for folder in (self.folder, *self.folder.parents[:2]):  # any of them may be new
            sync_folder(folder)

    def read(self, update_id: int) -> Progress | None:
        try:
            return Progress.parse((self.folder / str(update_id)).read_text())
        except FileNotFoundError:
            return None
        except ValueError:  # it is damaged, but only a mark is ever written here
            return Progress("A handler", spent=True)

    def ids(self) -> list[int]:
        return [int(path.name) for path in self.folder.glob("*[0-9]")]

    def delete(self, update_id: int) -> None:
        (self.folder / str(update_id)).unlink(missing_ok=True)
