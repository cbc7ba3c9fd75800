"""Every setting: its type, its default as it would be written in .env, and the cure if wrong.

Those that every bot has, such as BOT_TOKEN, come from the library.
See aiogram_keel/docs/settings.md.
"""

# ruff: noqa: F401 (some of these imports are here for your own settings)
import re
from pathlib import Path
from typing import Any, Self
from urllib.parse import unquote, urlsplit

from pydantic import BaseModel, Field, SecretStr, model_validator

import aiogram_keel
from aiogram_keel import SetupError, setting, values
from config import released_name


class Settings(aiogram_keel.Settings):
    alisa_id: values.UserId = setting(111, "Use a user's number; /start shows it.")
    bob_id: values.UserId = setting(777, "Use a user's number; /start shows it.")
    weekend_days: values.Days = setting("sat,sun", "Use English names, as in sat,sun, or none.")
    rate_limit: values.RateOrOff = setting("20/10seconds", "Write it as 20/10seconds, or off.")
    # Your own settings go here.

    @model_validator(mode="after")
    def check_own(self) -> Self:
        """Raise SetupError here for settings of your own that do not go together."""
        return self


__getattr__ = released_name
