"""Durable delivery, jobs, failed work, tests and a playground for aiogram bots.

These names and those of `aiogram_keel.testing` are the whole API. docs/api.md describes each.
"""

from typing import TYPE_CHECKING

from aiogram_keel._exports import load_lazily

if TYPE_CHECKING:
    from aiogram_keel import _alerts as alerts
    from aiogram_keel._answers._sending import answer_long
    from aiogram_keel._answers._splitting import split
    from aiogram_keel._clock import Clock
    from aiogram_keel._delivery.api.facts import money_has_moved
    from aiogram_keel._delivery.dispatcher import BotDispatcher
    from aiogram_keel._depend import Depend, DependExit, DependHandler, setup_depend_tool
    from aiogram_keel._errors import HandlerTimeout, Interrupted, SetupError
    from aiogram_keel._keel import Keel
    from aiogram_keel._metrics import Metrics
    from aiogram_keel._project import Project
    from aiogram_keel._settings import values
    from aiogram_keel._settings.model import Settings, setting
    from aiogram_keel._storage.database import Database, LostRace, Transaction
    from aiogram_keel._storage.failures import Choice, Failures
    from aiogram_keel._storage.jobs import Jobs
    from aiogram_keel._storage.limits import Limiter
    from aiogram_keel._storage.outages import DatabaseAway
    from aiogram_keel._storage.services import open_services
    from aiogram_keel._storage.work import current_transaction
    from aiogram_keel._texts import Markup, Translator, translators
    from aiogram_keel._timings import Timings

__all__ = [
    "BotDispatcher", "Choice", "Clock", "Database", "DatabaseAway", "Depend", "DependExit",
    "DependHandler", "Failures", "HandlerTimeout", "Interrupted", "Jobs", "Keel", "Limiter",
    "LostRace", "Markup", "Metrics", "Project", "Settings", "SetupError", "Timings", "Transaction",
    "Translator", "alerts", "answer_long", "current_transaction", "money_has_moved",
    "open_services", "setting", "setup_depend_tool", "split", "translators", "values",
]  # fmt: skip

load_lazily(globals())
