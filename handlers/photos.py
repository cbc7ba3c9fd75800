"""A photo's size: a magic filter that picks the largest version for the handler."""

from aiogram import F, Router
from aiogram.types import Message, PhotoSize

from aiogram_keel import Translator
from filters.chat_type import ChatTypeFilter
from filters.content import has_photo


async def show_size(message: Message, photo: PhotoSize, tr: Translator) -> None:
    await message.answer(tr("photo-size", width=photo.width, height=photo.height))


def create_router() -> Router:
    router = Router(name=__name__)
    router.message.filter(ChatTypeFilter("private"), has_photo)
    largest = F.photo.func(max, key=lambda size: size.width * size.height)
    router.message.register(show_size, largest.as_("photo"))
    return router
