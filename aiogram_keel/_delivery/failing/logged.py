"""Notices an error that the owner's code has caught, and has logged with its traceback.

It wraps the factory of log records. A handler on the root logger would take the place of Python's
last resort, and so silence a bot that has set up no logging.
"""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ..._project import is_ours
from ..._storage.work import current_work
from ..api.facts import LIBRARIES
from .keeping import is_worth_keeping


def is_the_owners(file: str, work_name: str) -> bool:
    """Their package may be installed among the libraries. The work is named after its module."""
    package = work_name.rpartition(" ")[2].partition(".")[0]
    return not is_ours(file) and (not file.startswith(LIBRARIES) or package in Path(file).parts)


@contextmanager
def noticing_logged_errors() -> Iterator[None]:
    def create(*args: Any, **kwargs: Any) -> logging.LogRecord:
        entry = before(*args, **kwargs)
        error = entry.exc_info[1] if is_on and isinstance(entry.exc_info, tuple) else None
        if isinstance(error, Exception) and is_worth_keeping(error):
            work = current_work()
            if is_the_owners(entry.pathname, work.name):
                work.on_logged(error)
        return entry

    before, is_on = logging.getLogRecordFactory(), True
    logging.setLogRecordFactory(create)
    try:
        yield
    finally:
        is_on = False  # someone else may have wrapped it since
        if logging.getLogRecordFactory() is create:
            logging.setLogRecordFactory(before)
