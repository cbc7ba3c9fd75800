"""Talk to the real bot as people do, through the simulated Telegram. docs/testing.md shows how."""

from aiogram_keel._playground.conversation._answers import Answer, ChatView, Shown
from aiogram_keel._playground.conversation._apps import MiniApp
from aiogram_keel._playground.conversation._faults import HeldTheLock
from aiogram_keel._playground.conversation._like import AnyOrder, Like
from aiogram_keel._playground.conversation._people import Person
from aiogram_keel._playground.conversation._routers import built_in_only, with_routers
from aiogram_keel._playground.conversation._someone import CHANNEL_POST, PHOTO, NotPossible, Topic
from aiogram_keel._playground.conversation._time import MovableClock
from aiogram_keel._playground.conversation._world import (
    ADMIN_ID,
    FRIDAY,
    MONDAY,
    SATURDAY,
    World,
    open_world,
)
from aiogram_keel._playground.simulator._model import CHANNEL, FORUM, GROUP

__all__ = [
    "ADMIN_ID",
    "CHANNEL",
    "CHANNEL_POST",
    "FORUM",
    "FRIDAY",
    "GROUP",
    "MONDAY",
    "PHOTO",
    "SATURDAY",
    "Answer",
    "AnyOrder",
    "ChatView",
    "HeldTheLock",
    "Like",
    "MiniApp",
    "MovableClock",
    "NotPossible",
    "Person",
    "Shown",
    "Topic",
    "World",
    "built_in_only",
    "open_world",
    "with_routers",
]
