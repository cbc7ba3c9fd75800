"""Marks that lie beside a SQLite file, as a small file each, while its write lock is taken.

A handler that has written and then pays holds that lock itself. Committing for it would keep the
debit even if the payment is refused, and with no mark a second run would pay again.
"""

import os
from pathlib import Path

from aiogram_keel._storage.queues.progress import Progress


class MarkFiles:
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
