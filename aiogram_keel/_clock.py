"""The bot's time. It is passed in, so that tests and the demo can move it."""

from datetime import datetime

from ._settings.model import Settings


class Clock:
    def __init__(self, settings: Settings) -> None:
        self.timezone = settings.timezone

    def now(self) -> datetime:
        return datetime.now(self.timezone)
