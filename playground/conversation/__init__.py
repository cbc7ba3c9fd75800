"""Talk to the real bot as people do, through the simulated Telegram. docs/testing.md shows how."""

from playground.conversation._answers import Answer, ChatView, Shown
from playground.conversation._people import CHANNEL_POST, PHOTO, NotPossible, Person
from playground.conversation._routers import built_in_only, with_routers
from playground.conversation._world import (
    ADMIN_ID,
    FRIDAY,
    MONDAY,
    SATURDAY,
    MovableClock,
    World,
    open_world,
)
from playground.simulator._chats import CHANNEL, GROUP

__all__ = [
    "ADMIN_ID",
    "CHANNEL",
    "CHANNEL_POST",
    "FRIDAY",
    "GROUP",
    "MONDAY",
    "PHOTO",
    "SATURDAY",
    "Answer",
    "ChatView",
    "MovableClock",
    "NotPossible",
    "Person",
    "Shown",
    "World",
    "built_in_only",
    "open_world",
    "with_routers",
]
