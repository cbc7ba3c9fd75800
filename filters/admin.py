from aiogram.types import Chat, Message, User

from aiogram_keel import DependExit, Translator
from config.settings import Settings


def require_admin(
    message: Message, sender: User | Chat, settings: Settings, tr: Translator
) -> DependExit | None:
    """A guard, for `DependHandler`. A filter would pass the message on; this refuses it aloud."""
    if sender.id in settings.admin_ids:
        return None
    return DependExit(message, text=tr("admins-only"))
