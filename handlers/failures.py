"""Tells the admins of failed work, and lets them retry or drop it."""

from aiogram import Router
from aiogram.types import Chat, Message, User

from aiogram_keel import DependHandler, alerts
from config import released_name
from config.settings import Settings
from filters.admin import require_admin
from filters.chat_type import ChatTypeFilter
from filters.command import TypedCommand


async def is_from_an_admin(
    message: Message, sender: User | Chat | None, settings: Settings
) -> bool:
    return bool(sender and sender.id in settings.admin_ids)


def add_buttons(dp: Router) -> None:
    """The dispatcher's handlers come first, so no catch-all hides these or an admin's /failed."""
    alerts.add_buttons(dp)
    filters = TypedCommand("failed"), ChatTypeFilter("private"), is_from_an_admin
    dp.message.register(alerts.list_causes, *filters)


def create_router() -> Router:
    router = Router(name=__name__)
    router.startup.register(alerts.start_alerts)
    router.message.register(
        alerts.list_causes,
        *(ChatTypeFilter("private"), TypedCommand("failed"), DependHandler(require_admin)),
        flags={"menu": "admin"},
    )
    return router


__getattr__ = released_name  # an alert that an earlier release has stored names this module
