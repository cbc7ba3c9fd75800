"""The methods that change a message: edit, delete, pin and react."""

import math
import re

from .._files import KINDS
from .._keyboards import inline_keyboard, is_reply_markup
from .._model import Telegram, is_from_bot, without_reply
from .._refusals import Json, bad_request, require
from .._text import text_fields
from . import method
from .forwarding import message_ids_in
from .sending import CAPTION, CAPTIONED, CONTENT, TEXT, announce, input_media

NOT_MODIFIED = (
    "message is not modified: specified new message content and reply markup are exactly the same "
    "as a current content and reply markup of the message"
)
DAY = 24 * 3600
REACTIONS = {
    *"❤👍👎🔥🥰👏😁🤔🤯😱🤬😢🎉🤩🤮💩🙏👌🕊🤡🥱🥴😍🐳🌚🌭💯🤣⚡🍌🏆💔🤨😐🍓",
    *"🍾💋🖕😈😴😭🤓👻👀🎃🙈😇😨🤝✍🤗🫡🎅🎄☃💅🤪🗿🆒💘🙉🦄😘💊🙊😎👾🤷😡",
    *("❤🔥", "👨💻", "🤷♂", "🤷♀"),  # each is one sign, here without its joiner
}


def editable(tg: Telegram, params: Json, what: str = "message") -> Json | None:
    """None for a message that was sent through inline mode and that the simulator lacks."""
    if is_reply_markup(params):
        raise bad_request("inline keyboard expected")
    if inline_id := params.get("inline_message_id"):
        chat_id, _, message_id = inline_id.partition(":")
        known = tg.lookup(int(chat_id), int(message_id)) if message_id.isdigit() else None
        inline_keyboard(params, "inline", is_invoice="invoice" in (known or {}))
        return known
    if not params.keys() & {"chat_id", "message_id"}:  # [Client.cpp: get_inline_message_id]
        raise bad_request("message identifier is not specified")
    tg.chat_of(params)
    message = tg.find_message(params, "edit")
    chat = message["chat"]
    edits_any = chat["type"] == "channel" and tg.bot_may(chat["id"], "can_edit_messages")
    is_own = is_from_bot(message) or edits_any
    if not is_own or "forward_origin" in message or "markup" in tg.noted(message):
        raise bad_request(f"{what} can't be edited")
    return message


def replace(tg: Telegram, message: Json, params: Json, old: set[str], new: Json) -> Json | bool:
    """An edit that gives no keyboard removes the one that was there."""
    edited = {k: v for k, v in message.items() if k not in {*old, "reply_markup"}} | new
    if keyboard := inline_keyboard(params, message["chat"]["type"], "invoice" in edited):
        edited["reply_markup"] = keyboard
    if edited == message:
        raise bad_request(NOT_MODIFIED)
    edited = tg.keep(edited | {"edit_date": int(tg.now())})
    return True if params.get("inline_message_id") else edited


@method
async def edit_message_text(tg: Telegram, params: Json) -> Json | bool:
    text = text_fields(params, too_long="MESSAGE_TOO_LONG")  # TDLib does not check an edit
    if not (message := editable(tg, params)):
        return True
    if "text" not in message:
        raise refusal_for(message, "there is no text in the message to edit")
    return replace(tg, message, params, TEXT, text)


@method
async def edit_message_caption(tg: Telegram, params: Json) -> Json | bool:
    caption = text_fields(params, "caption")
    if not (message := editable(tg, params)):
        return True
    if CAPTIONED.isdisjoint(message):
        raise refusal_for(message, "there is no caption in the message to edit")
    return replace(tg, message, params, CAPTION, caption)


@method
async def edit_message_media(tg: Telegram, params: Json) -> Json | bool:
    """[MessagesManager.cpp: edit_message_media, can_edit_message_media]"""
    require(params, "media")
    content = input_media(tg, item := params["media"], params)
    if params.get("inline_message_id") and item["media"].startswith("attach://"):
        raise bad_request("invalid message content specified")  # the documentation's rule
    if not (message := editable(tg, params, "message media")):
        return True
    if "voice" in message or (CAPTIONED.isdisjoint(message) and "text" not in message):
        raise bad_request("message media can't be edited")
    if "media_group_id" in message and item["type"] not in message:
        if item["type"] == "animation":
            raise bad_request("message content type can't be used in an album")
        if {"audio", "document"} & {item["type"], *message}:
            raise bad_request("can't change media type in the album")
    return replace(tg, message, params, {*KINDS, *CONTENT}, content)


@method
async def edit_message_reply_markup(tg: Telegram, params: Json) -> Json | bool:
    message = editable(tg, params)
    return replace(tg, message, params, set(), {}) if message else True


@method
async def stop_poll(tg: Telegram, params: Json) -> Json:
    """[Client.cpp: process_stop_poll_query; PollManager.cpp: stop_poll]"""
    message = tg.find_message(params, "stop poll")
    if not (poll := message.get("poll")):
        raise bad_request("message is not a poll")
    if not is_from_bot(message) or "forward_origin" in message:
        raise bad_request("poll can't be stopped")
    if poll["is_closed"] or poll.get("close_date", math.inf) <= tg.now():
        raise bad_request("poll has already been closed")
    closed: Json = poll | {"is_closed": True}
    replace(tg, message, params, set(), {"poll": closed})
    tg.cause({"poll": closed})
    return closed


def check_deletable(tg: Telegram, message: Json) -> None:
    chat, age = message["chat"], tg.now() - message["date"]
    if chat["type"] == "private":
        allowed = "dice" not in message or age >= DAY
    else:
        allowed = is_from_bot(message) or tg.bot_may(chat["id"], "can_delete_messages")
    if not allowed or "forum_topic_created" in message or age >= 2 * DAY:
        tail = " for everyone" if chat["type"] in ("private", "group") else ""
        raise bad_request(f"message can't be deleted{tail}")


def erase(tg: Telegram, message: Json) -> None:
    del tg.room(message["chat"]["id"]).messages[message["message_id"]]
    tg.touch(message["chat"]["id"])


@method
async def delete_message(tg: Telegram, params: Json) -> bool:
    tg.check_access(tg.find_chat(params.get("chat_id"), writing=False), "write")
    check_deletable(tg, message := tg.find_message(params, "delete"))
    erase(tg, message)
    return True


@method
async def delete_messages(tg: Telegram, params: Json) -> bool:
    chat, ids = tg.find_chat(params.get("chat_id"), writing=False), message_ids_in(params)
    tg.check_access(chat, "write")
    found = [message for each in set(ids) if (message := tg.lookup(chat["id"], each))]
    for message in found:
        check_deletable(tg, message)
    for message in found:
        erase(tg, message)
    return True


def pins_of(tg: Telegram, params: Json) -> list[int]:
    chat = tg.find_chat(params.get("chat_id"))
    right = "can_edit_messages" if chat["type"] == "channel" else "can_pin_messages"
    if chat["type"] != "private" and not tg.bot_may(chat["id"], right):
        raise bad_request("not enough rights to manage pinned messages in the chat")
    tg.touch(chat["id"])
    return tg.room(chat["id"]).pinned


@method
async def pin_chat_message(tg: Telegram, params: Json) -> bool:
    message_id = (message := tg.find_message(params, "pin"))["message_id"]
    if CONTENT.isdisjoint(message) and "not_modelled" not in tg.noted(message):
        raise bad_request("service messages can't be pinned")  # [can_pin_message]
    pinned = pins_of(tg, params)
    if message_id not in pinned:
        pinned[:] = sorted({*pinned[-99:], message_id})
        thread_id = message.get("is_topic_message") and message["message_thread_id"]
        announce(tg, message["chat"], thread_id, pinned_message=without_reply(message))
    return True


@method
async def unpin_chat_message(tg: Telegram, params: Json) -> bool:
    pinned = pins_of(tg, params)
    newest = {"message_id": pinned[-1] if pinned else None}
    message_id = tg.find_message(newest | params, "unpin")["message_id"]
    pinned[:] = [each for each in pinned if each != message_id]
    return True


@method
async def unpin_all_chat_messages(tg: Telegram, params: Json) -> bool:
    pins_of(tg, params).clear()
    return True


@method
async def set_message_reaction(tg: Telegram, params: Json) -> bool:
    """[Client.cpp: get_reaction_type; MessageReaction.cpp: set_message_reactions]

    Which emoji, how many, and where in an album are the documentation's rules.
    """
    reactions = params.get("reaction") or []
    if any(each.get("type") not in ("emoji", "custom_emoji") for each in reactions):
        raise bad_request("can't parse ReactionType: invalid reaction type specified")
    message = tg.find_message(params, "react")
    for emoji in (each["emoji"] for each in reactions if each["type"] == "emoji"):
        if not emoji or emoji.startswith("#"):
            raise bad_request("invalid reaction type specified")
        if re.sub("[\ufe0f\u200d]", "", emoji) not in REACTIONS:
            raise bad_request("REACTION_INVALID")
    if album := message.get("media_group_id"):
        others = tg.room(message["chat"]["id"]).messages.values()
        message = next(each for each in others if each.get("media_group_id") == album)
    tg.note(message)["reactions"] = [each.get("emoji", "★") for each in reactions]
    tg.touch(message["chat"]["id"])
    return True


def refusal_for(message: Json, reason: str) -> Exception:
    """Of a sticker, a die or an invoice, only the keyboard can change."""
    has_words = "text" in message or not CAPTIONED.isdisjoint(message)
    return bad_request(reason if has_words else "message can't be edited")
