from typing import Any

from aiogram import BaseMiddleware
from aiogram.types import TelegramObject

from config.texts import translators
from middlewares import Data, Handler


class LanguageMiddleware(BaseMiddleware):
    """Outer, on the update. Passes on `tr`, which gives texts in the user's language."""

    def __init__(self, default: str) -> None:
        self.translators = translators()
        self.default = self.translators[default]

    async def __call__(self, handler: Handler, event: TelegramObject, data: Data) -> Any:
        user = data.get("event_from_user")
        code = (user and user.language_code) or ""  # such as "ru" or "en-GB"
        data["tr"] = self.translators.get(code.partition("-")[0].lower(), self.default)
        return await handler(event, data)
