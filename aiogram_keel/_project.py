"""What the library is told of the bot around it. It loads nothing slow, so it can come first."""

from __future__ import annotations  # an old Python must get as far as the line that refuses it

import logging
import pkgutil
import sys
import sysconfig
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any, cast

from ._timings import USUAL, Timings

LIBRARY = Path(__file__).parent
LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
error_middlewares: list[Callable[..., Any]] = []  # each dispatcher gets these, after its own


@dataclass(eq=False)
class Project:
    """A bot's files and classes. A process has one project, which `use` hands to the library.

    A class or a function is given as "module:name", so that it is loaded only when it is needed.
    """

    root: Path = field(default_factory=Path.cwd)
    script: Path | None = None  # the file that calls `Keel.main`
    app: str | None = None  # or else a Keel, or a function that returns one
    description: str = "Looks after a bot that runs on aiogram_keel."
    version: str = ""
    settings: str = "aiogram_keel:Settings"
    clock: str = "aiogram_keel:Clock"
    open_services: str = "aiogram_keel:open_services"
    timings: Timings = field(default_factory=lambda: USUAL)
    logger_prefix: str = "aiogram_keel."  # goes before names such as transport.updates
    locales: Path | None = None  # with a folder of Fluent files for each language
    metadata: str | None = None  # of the bot's own tables
    models: Sequence[str] = ()  # patterns of files that declare tables, besides what `script` loads
    migrations: Path | None = None  # the folder of the bot's own revisions
    schema: str | None = "keel"  # of the library's tables, on PostgreSQL
    # For the playground and the tests.
    simulated_name: str = "Simulated bot"
    simulated_username: str = "simulated_bot"
    real_time: bool = True  # the simulated clock starts now, and not on a fixed Monday
    tour: str | None = None  # it takes a World, and returns how many of its steps went wrong
    examples: Path | None = None
    built_in: Collection[str] = ()  # the modules and routers that the tour is played with
    fixed_settings: Collection[str] = ()  # they keep their defaults, whatever .env says

    def use(self) -> Project:
        """If `script` is being run, this also does what must come before aiogram loads."""
        used[:] = [self]
        running = getattr(sys.modules["__main__"], "__file__", None)
        if running and Path(running).resolve() == self.script:
            resolve("aiogram_keel._cli.main:begin")()
        return self

    def launch(self) -> None:
        """For an installed command: the same as running `script`."""
        resolve("aiogram_keel._cli.main:launch")()


used: list[Project] = []


def project() -> Project:
    return used[0] if used else Project().use()


def resolve(name: str) -> Any:
    return pkgutil.resolve_name(name)


def is_ours(filename: str) -> bool:
    """Whether the file is the library's. The handlers in its tests stand for an owner's."""
    path = Path(filename)
    return path.is_relative_to(LIBRARY) and not path.is_relative_to(LIBRARY / "_tests")


logger_named = lru_cache(None)(logging.getLogger)  # that takes a lock each time


class NamedLate:
    def __init__(self, name: str) -> None:
        self.suffix = name

    def isEnabledFor(self, level: int) -> bool:
        """Each update asks several times, and `__getattr__` is slow."""
        return logger_named(project().logger_prefix + self.suffix).isEnabledFor(level)

    def __getattr__(self, name: str) -> Any:
        return getattr(logger_named(project().logger_prefix + self.suffix), name)


def get_logger(name: str) -> logging.Logger:
    """Its full name depends on the project, which may be handed over after this import."""
    return cast(logging.Logger, NamedLate(name))
