"""Hands the bot's files and classes to the library. bot.py imports this before anything else."""

from importlib import import_module
from pathlib import Path
from typing import Any

from aiogram_keel import Project, Timings
from config import project

ROOT = Path(__file__).resolve().parents[1]
PROJECT = Project(
    root=ROOT,
    script=ROOT / "bot.py",
    description=project.DESCRIPTION,
    version=project.VERSION,
    settings="config.settings:Settings",
    clock="config.clock:Clock",
    open_services="storage.services:open_services",
    timings=Timings(),  # how long the library waits, as in Timings(slow=5)
    logger_prefix="",
    locales=ROOT / "locales",
    metadata="storage.tables:metadata",
    models=["storage/*tables.py", "handlers/**/*.py"],
    migrations=ROOT / "storage" / "migrations" / "versions",
    schema=None,
    real_time=False,  # True starts the tests' and the playground's clock at the real time
    simulated_name=project.SIMULATED_NAME,
    simulated_username=project.SIMULATED_USERNAME,
    tour="config.tour:play",
    examples=ROOT / "examples",
    built_in={"features", *project.BUILT_IN},
    fixed_settings={"rate_limit", *project.FIXED_IN_THE_PLAYGROUND},
).use()

# The rest is for code that imports what an earlier release had here, such as config.texts.
RELEASED = ROOT / "aiogram_keel" / "_released" / "modules"
__path__.append(str(RELEASED / "config"))


def released_name(name: str) -> Any:
    if name.startswith("_"):
        raise AttributeError(name)
    return getattr(import_module("config.released"), name)
