"""The methods that change a message: edit, delete, pin and react."""

from playground.simulator._chats import is_from_bot
from playground.simulator._files import KINDS
from playground.simulator._keyboards import inline_keyboard, is_reply_markup
from playground.simulator._refusals import Json, bad_request
from playground.simulator._sending import CAPTIONED, CONTENT, Sending
from playground.simulator._text import text_fields

NOT_MODIFIED = (
    "message is not modified: specified new message content and reply markup are exactly the same "
    "as a current content and reply markup of the message"
)
DAY = 24 * 3600


class Editing(Sending):
    def editable(self, params: Json) -> Json | None:
        """None for a message that was sent through inline mode and that the simulator lacks."""
        if is_reply_markup(params):
            raise bad_request("inline keyboard expected")
        if inline_id := params.get("inline_message_id"):
            chat_id, _, message_id = inline_id.partition(":")
            return self.lookup(int(chat_id), int(message_id)) if message_id.isdigit() else None
        self.find_chat(params.get("chat_id"))
        message = self.find_message(params, "edit")
        is_own = is_from_bot(message) or message["chat"]["type"] == "channel"
        if not is_own or "forward_origin" in message or "markup" in self.noted(message):
            raise bad_request("message can't be edited")
        return message

    def replace(self, message: Json, params: Json, old: set[str], new: Json) -> Json | bool:
        """An edit that gives no keyboard removes the one that was there."""
        edited = {k: v for k, v in message.items() if k not in {*old, "reply_markup"}} | new
        if keyboard := inline_keyboard(params):
            edited["reply_markup"] = keyboard
        if edited == message:
            raise bad_request(NOT_MODIFIED)
        edited = self.keep(edited | {"edit_date": int(self.now())})
        return True if params.get("inline_message_id") else edited

    async def edit_text(self, params: Json) -> Json | bool:
        text = text_fields(params)
        if not (message := self.editable(params)):
            return True
        if "text" not in message:
            raise refusal_for(message, "there is no text in the message to edit")
        return self.replace(message, params, {"text", "entities"}, text)

    async def edit_caption(self, params: Json) -> Json | bool:
        caption = text_fields(params, "caption")
        if not (message := self.editable(params)):
            return True
        if CAPTIONED.isdisjoint(message):
            raise refusal_for(message, "there is no caption in the message to edit")
        return self.replace(message, params, {"caption", "caption_entities"}, caption)

    async def edit_media(self, params: Json) -> Json | bool:
        if not (message := self.editable(params)):
            return True
        if "voice" in message or (CAPTIONED.isdisjoint(message) and "text" not in message):
            raise refusal_for(message, "message media can't be edited")
        item = params["media"]
        content = self.media(item["type"], item.get("media"), params, item)
        return self.replace(message, params, {*KINDS, *CONTENT}, content)

    async def edit_markup(self, params: Json) -> Json | bool:
        message = self.editable(params)
        return self.replace(message, params, set(), {}) if message else True

    def check_deletable(self, message: Json) -> None:
        chat, age = message["chat"], self.now() - message["date"]
        if chat["type"] == "private":
            allowed = "dice" not in message or age >= DAY
        else:
            allowed = is_from_bot(message) or self.bot_may(chat["id"], "can_delete_messages")
        if not allowed or age >= 2 * DAY:
            tail = " for everyone" if chat["type"] in ("private", "group") else ""
            raise bad_request(f"message can't be deleted{tail}")

    def erase(self, message: Json) -> None:
        del self.room(message["chat"]["id"]).messages[message["message_id"]]
        self.touch(message["chat"]["id"])

    async def delete_message(self, params: Json) -> bool:
        self.check_deletable(message := self.find_message(params, "delete"))
        self.erase(message)
        return True

    async def delete_messages(self, params: Json) -> bool:
        chat, ids = self.find_chat(params.get("chat_id"), writing=False), params.get("message_ids")
        if not ids:
            raise bad_request("message identifiers are not specified")
        if len(ids) > 100:
            raise bad_request("too many message identifiers specified")
        found = [message for each in set(ids) if (message := self.lookup(chat["id"], each))]
        for message in found:
            self.check_deletable(message)
        for message in found:
            self.erase(message)
        return True

    def pins_of(self, params: Json) -> list[int]:
        chat = self.find_chat(params.get("chat_id"))
        if chat["type"] != "private" and not self.bot_may(chat["id"], "can_pin_messages"):
            raise bad_request("not enough rights to manage pinned messages in the chat")
        self.touch(chat["id"])
        return self.room(chat["id"]).pinned

    async def pin(self, params: Json) -> bool:
        message_id = self.find_message(params, "pin")["message_id"]
        pinned = self.pins_of(params)
        pinned[:] = sorted({*pinned[-99:], message_id})
        return True

    async def unpin(self, params: Json) -> bool:
        pinned = self.pins_of(params)
        newest = {"message_id": pinned[-1] if pinned else None}
        message_id = self.find_message(newest | params, "unpin")["message_id"]
        pinned[:] = [each for each in pinned if each != message_id]
        return True

    async def unpin_all(self, params: Json) -> bool:
        self.pins_of(params).clear()
        return True

    async def react(self, params: Json) -> bool:
        message = self.find_message(params, "react")
        self.note(message)["reactions"] = [r.get("emoji", "★") for r in params.get("reaction", [])]
        self.touch(message["chat"]["id"])
        return True


def refusal_for(message: Json, reason: str) -> Exception:
    """Of a sticker, a die or an invoice, only the keyboard can change."""
    has_words = "text" in message or not CAPTIONED.isdisjoint(message)
    return bad_request(reason if has_words else "message can't be edited")
