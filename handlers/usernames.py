"""Lists the @usernames in a message: a filter that passes data on."""

from aiogram import Router
from aiogram.types import Chat, Message, User

from aiogram_keel import Translator, split
from filters.find_usernames import HasUsernamesFilter

MAX_LIST = 3700  # of a message's 4096 characters; the rest is for the thanks and a long name


async def list_usernames(
    message: Message, usernames: list[str], sender: User | Chat, tr: Translator
) -> None:
    thanks = tr("usernames-thanks", name=sender.full_name)
    for part in split(", ".join(usernames), limit=MAX_LIST):
        await message.reply(f"{thanks} {part.text.rstrip(',')}")


def create_router() -> Router:
    router = Router(name=__name__)
    router.message.register(list_usernames, HasUsernamesFilter(), flags={"whole_album": True})
    return router
