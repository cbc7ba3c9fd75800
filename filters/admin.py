from aiogram.types import Chat, Message, User

from config.settings import Settings
from config.texts import Translator
from middlewares.depend import DependExit


def require_admin(
    message: Message, sender: User | Chat, settings: Settings, tr: Translator
) -> DependExit | None:
    """A guard, for `DependHandler`. A filter would pass the message on; this refuses it aloud."""
    if sender.id in settings.admin_ids:
        return None
    return DependExit(message, text=tr("admins-only"))
