"""A channel's id, from a forwarded post: a magic filter that hands on a value with `.as_()`."""

from aiogram import F, Router
from aiogram.types import Chat, Message

from aiogram_keel import Translator
from filters.chat_type import ChatTypeFilter
from filters.content import is_forward


async def show_channel_id(message: Message, channel: Chat, tr: Translator) -> None:
    await message.answer(tr("channel-id", id=channel.id))


def create_router() -> Router:
    router = Router(name=__name__)
    router.message.filter(ChatTypeFilter("private"), is_forward)
    router.message.register(
        show_channel_id, F.forward_origin[F.type == "channel"].chat.as_("channel")
    )
    return router
