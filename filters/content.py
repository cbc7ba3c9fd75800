"""A plain function is a filter too. An async one is cheap: `F` and lambdas run in a thread."""

from aiogram.types import Message


async def has_text(message: Message) -> bool:
    return message.text is not None


async def is_forward(message: Message) -> bool:
    return message.forward_origin is not None


async def has_photo(message: Message) -> bool:
    return message.photo is not None


async def is_group_upgrade(message: Message) -> bool:
    return bool(message.migrate_to_chat_id or message.migrate_from_chat_id)


async def is_ordinary(message: Message) -> bool:
    """`answer()` fails in a channel's direct messages, and makes an ephemeral exchange public."""
    return not (message.chat.is_direct_messages or message.ephemeral_message_id)


async def is_not_chatter(message: Message, raw_state: str | None = None) -> bool:
    """Chatter is plain text in a group, outside any dialog. It is most of what a bot receives."""
    plain = message.text and not message.entities and not message.text.lstrip().startswith("/")
    return not plain or message.chat.type == "private" or raw_state is not None
