"""Sorts updates into the kinds that bans, limits and chat actions treat differently."""

from aiogram.types import CallbackQuery, Message, Update

from middlewares import Data

# Any other content makes a service message, which Telegram writes: a join, a pin, a payment.
WRITTEN = {"text", "animation", "audio", "document", "photo", "live_photo", "paid_media", "sticker"}
WRITTEN |= {"story", "video", "video_note", "voice", "checklist", "contact", "dice", "game", "poll"}
WRITTEN |= {"venue", "location"}


def is_written(message: Message) -> bool:
    return message.content_type in WRITTEN


def is_request(update: Update) -> bool:
    """Whether someone asks something of the bot: by writing a message, or pressing a button."""
    event = update.event
    return isinstance(event, CallbackQuery) or (isinstance(event, Message) and is_written(event))


def can_show_action(data: Data) -> bool:
    """A guest chat's id can be that of an unrelated chat of the bot's."""
    chat, update = data.get("event_chat"), data["event_update"]
    unseen = update.guest_message or getattr(update.event, "ephemeral_message_id", None)
    return bool(chat and not chat.is_direct_messages and chat.type != "channel" and not unseen)
