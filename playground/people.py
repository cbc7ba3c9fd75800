"""Release 1.0 had these names here."""

from playground.conversation import CHANNEL, CHANNEL_POST, GROUP, PHOTO, Answer, Person
from playground.simulator._text import find_entities

__all__ = ["CHANNEL", "CHANNEL_POST", "GROUP", "PHOTO", "Answer", "Person", "find_entities"]
