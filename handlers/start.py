"""/start and /help, and the command menu."""

from aiogram import Dispatcher, Router
from aiogram.types import Chat, Message, User

from aiogram_keel import Translator
from config.settings import Settings
from filters.command import TypedCommand
from keyboards.menu import get_menu, publish_menus


async def show_help(
    message: Message,
    sender: User | Chat,
    dispatcher: Dispatcher,
    settings: Settings,
    tr: Translator,
) -> None:
    place = "private" if message.chat.type == "private" else "group"
    audience = "admin" if place == "private" and sender.id in settings.admin_ids else place
    lines = [
        tr("help-line", command=item.command, description=item.description)
        for item in get_menu(dispatcher, audience, tr)
    ]
    hint = [tr(f"help-{place}")] if f"help-{place}" in tr else []
    parts = [tr("help-title"), "\n".join(lines), *hint, tr("your-id", id=sender.id)]
    await message.answer("\n\n".join(parts))


def create_router() -> Router:
    router = Router(name=__name__)
    router.startup.register(publish_menus)
    router.message.register(show_help, TypedCommand("start", "help"), flags={"menu": "anywhere"})
    return router
