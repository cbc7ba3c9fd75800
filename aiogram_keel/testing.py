"""Talk to a bot as people do, through a simulated Telegram: in a test, or in a tour."""

from typing import TYPE_CHECKING

from aiogram_keel._exports import load_lazily

if TYPE_CHECKING:
    from aiogram_keel._playground.conversation._answers import Answer
    from aiogram_keel._playground.conversation._faults import HeldTheLock
    from aiogram_keel._playground.conversation._like import AnyOrder, Like
    from aiogram_keel._playground.conversation._people import Person
    from aiogram_keel._playground.conversation._someone import CHANNEL_POST, PHOTO, NotPossible
    from aiogram_keel._playground.conversation._world import MONDAY, SATURDAY, World, open_world
    from aiogram_keel._playground.scenes import Tour
    from aiogram_keel._playground.simulator._model import BOT, CHANNEL, FORUM, GROUP
    from aiogram_keel._playground.simulator._refusals import Refusal

__all__ = [
    "BOT", "CHANNEL", "CHANNEL_POST", "FORUM", "GROUP", "MONDAY", "PHOTO", "SATURDAY", "Answer",
    "AnyOrder", "HeldTheLock", "Like", "NotPossible", "Person", "Refusal", "Tour", "World",
    "open_world",
]  # fmt: skip

load_lazily(globals())
