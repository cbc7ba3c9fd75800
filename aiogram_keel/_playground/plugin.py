"""The pytest plugin. It does nothing, and loads nothing, unless the option keel_app is set."""

import os
from pathlib import Path

import pytest

from .._errors import SetupError
from .._project import Project


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.addini("keel_app", "MODULE:NAME of your Keel, which gives tests the fixture `world`")
    parser.addini("keel_allow", "HOST:PORT of servers, and folders, that tests may use", "args")


def pytest_load_initial_conftests(early_config: pytest.Config) -> None:
    """Before conftest.py, which may import the bot."""
    if not (app := early_config.getini("keel_app").strip("\"'")):  # an ini file keeps quotes
        return
    root = Project(early_config.rootpath.resolve(), app=app).use().root

    from .._settings.envfile import read_file
    from . import isolation
    from .simulator import TOKEN

    try:
        made_up = read_file(path) if (path := root / "tests" / "settings.env").is_file() else {}
    except SetupError as error:
        raise pytest.UsageError(str(error)) from None
    os.environ.update({"BOT_TOKEN": TOKEN} | {name: v or "" for name, v in made_up.items()})
    listed = early_config.getini("keel_allow")
    isolation.allowed.update(
        each if ":" in each[2:] else str((root / each).resolve()) for each in listed
    )
    isolation.begin("refuse")


def pytest_configure(config: pytest.Config) -> None:
    if not config.getini("keel_app"):
        return
    if not config.pluginmanager.has_plugin("asyncio"):
        raise pytest.UsageError("keel_app needs pytest-asyncio. Run: pip install pytest-asyncio")

    from . import fixtures, isolation

    if config.option.basetemp:
        isolation.allowed.add(str(Path(config.option.basetemp).resolve()))
    if config.getini("asyncio_mode") == "strict" and not is_written(config, "asyncio_mode"):
        config.option.asyncio_mode = config.option.asyncio_mode or "auto"
    config.pluginmanager.register(fixtures)


def is_written(config: pytest.Config, option: str) -> bool:
    return bool(config.inipath and option in config.inipath.read_text("utf-8"))
