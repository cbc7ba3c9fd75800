"""Release 1.0 had these names here."""

from playground.conversation import (
    ADMIN_ID,
    FRIDAY,
    MONDAY,
    SATURDAY,
    MovableClock,
    World,
    open_world,
)
from playground.conversation._answers import HOUSEKEEPING

__all__ = [
    "ADMIN_ID",
    "FRIDAY",
    "HOUSEKEEPING",
    "MONDAY",
    "SATURDAY",
    "MovableClock",
    "World",
    "open_world",
]
