"""Alisa, Bob and everyone else: filters choose the handler, and the first match wins."""

import random

from aiogram import Router
from aiogram.types import Message

from aiogram_keel import Translator
from config.settings import Settings
from filters.chat_type import ChatTypeFilter
from filters.content import has_text
from filters.sender import SenderFilter


async def greet_alisa(message: Message, tr: Translator) -> None:
    await message.answer(random.choice(tr("compliments-alisa").splitlines()))


async def greet_bob(message: Message, tr: Translator) -> None:
    await message.answer(random.choice(tr("compliments-bob").splitlines()))


async def brush_off(message: Message, tr: Translator) -> None:
    await message.answer(tr("stranger"))


def create_router(settings: Settings) -> Router:
    router = Router(name=__name__)
    router.message.filter(ChatTypeFilter("private"), has_text)
    router.message.register(greet_alisa, SenderFilter(settings.alisa_id))
    router.message.register(greet_bob, SenderFilter(settings.bob_id))
    router.message.register(brush_off)
    return router
