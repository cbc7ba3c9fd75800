"""The one object that starts a bot."""

from collections.abc import Callable
from typing import Any

from aiogram import Dispatcher

from ._cli.main import main


class Keel:
    """Runs the dispatcher that a factory makes from the project's services."""

    def __init__(self, dp: Callable[[Any], Dispatcher]) -> None:
        self._create = dp

    def main(self) -> None:
        """Do what the command line asks: run the bot, or `check`, `demo` or `failed`."""
        main(self._create)
