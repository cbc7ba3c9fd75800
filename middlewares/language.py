from typing import Any

from aiogram import BaseMiddleware
from aiogram.types import TelegramObject

from aiogram_keel import translators
from middlewares import Data, Handler


class LanguageMiddleware(BaseMiddleware):
    """Outer, on the update. Passes on `tr`, which gives texts in the user's language."""

    def __init__(self, default: str) -> None:
        self.default = default

    async def __call__(self, handler: Handler, event: TelegramObject, data: Data) -> Any:
        user = data.get("event_from_user")
        usual = translators(data["bot"].default.parse_mode)[self.default]
        data["tr"] = usual.in_language(user and user.language_code)  # such as "ru" or "pt-br"
        return await handler(event, data)
