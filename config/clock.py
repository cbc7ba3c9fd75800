"""The bot's calendar. It is passed in, so that tests and the demo can move it."""

from datetime import date, datetime, timedelta

import aiogram_keel
from config.settings import Settings


class Clock(aiogram_keel.Clock):
    def __init__(self, settings: Settings) -> None:
        self.timezone = settings.timezone
        self.weekend_days = settings.weekend_days

    def now(self) -> datetime:
        return datetime.now(self.timezone)

    def is_weekend(self) -> bool:
        return self.now().weekday() in self.weekend_days

    def workday_before(self, day: date) -> date:
        week = [day - timedelta(days=back) for back in range(1, 8)]
        return next((past for past in week if past.weekday() not in self.weekend_days), week[-1])
