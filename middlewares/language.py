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
        code = (user and user.language_code) or ""  # such as "ru" or "en-GB"
        known = translators(data["bot"].default.parse_mode)
        data["tr"] = known.get(code.partition("-")[0].lower(), known[self.default])
        return await handler(event, data)
