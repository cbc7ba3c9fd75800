"""Tells the admins of failed work, and lets them retry or drop it. See docs/failures.md."""

from aiogram import Router

from aiogram_keel import DependHandler, alerts
from config import released_name
from filters.admin import require_admin
from filters.chat_type import ChatTypeFilter
from filters.command import TypedCommand

add_buttons = alerts.add_buttons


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
