from aiogram_keel._playground.conversation import (
    CHANNEL,
    CHANNEL_POST,
    GROUP,
    PHOTO,
    Answer,
    Person,
)
from aiogram_keel._playground.simulator._text import find_entities
