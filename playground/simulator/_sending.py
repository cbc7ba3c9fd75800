"""The methods that put a new message into a chat."""

import random

from playground.simulator._chats import BOT, BOT_ID, Chats
from playground.simulator._files import KINDS, content_of
from playground.simulator._keyboards import inline_keyboard, is_reply_markup
from playground.simulator._refusals import Json, bad_request, require
from playground.simulator._text import text_fields

DICE = {"🎲": 6, "🎯": 6, "🎳": 6, "🏀": 5, "⚽": 5, "🎰": 64}
CAPTIONED = set(KINDS) - {"sticker", "video_note"}
COPYABLE = {*KINDS, "text", "dice", "location", "venue", "contact", "poll"}
CONTENT = COPYABLE | {"entities", "caption", "caption_entities", "invoice"}
# The permission that each content needs, and how a refusal names it.
NEEDS = {"photo": "photos", "video": "videos", "audio": "audios", "voice": "voice_notes"}
NEEDS |= {"video_note": "video_notes", "document": "documents", "poll": "polls"}
NEEDS |= dict.fromkeys(["animation", "sticker", "dice"], "other_messages")


class Sending(Chats):
    def __init__(self) -> None:
        super().__init__()
        self.rolls: list[int] = []  # the next values of dice; after them, random ones
        self.random = random.Random()

    def post(self, params: Json, **content: object) -> Json:
        chat = self.chat_of(params)
        self.check_may_send(chat, next((kind for kind in NEEDS if kind in content), "text"))
        message: Json = {"date": int(self.now()), "chat": chat, "from": BOT, **content}
        if keyboard := inline_keyboard(params):
            message["reply_markup"] = keyboard
        if replied := self.replied_to(chat, params):
            message["reply_to_message"] = replied
        if topic := params.get("message_thread_id"):
            message |= {"message_thread_id": topic, "is_topic_message": True}
        message["message_id"] = next(self.message_ids)
        if is_reply_markup(params):
            self.note(message)["markup"] = markup = params["reply_markup"]
            if "force_reply" not in markup:
                self.room(chat["id"]).keyboard = markup if "keyboard" in markup else None
        return self.keep(message)

    def check_may_send(self, chat: Json, kind: str) -> None:
        me = self.room(chat["id"]).members.get(BOT_ID, {})
        if me.get("status") == "restricted" and not me[f"can_send_{NEEDS.get(kind, 'messages')}"]:
            what = {"text": "text messages", "dice": "dice"}.get(kind, f"{kind}s".replace("_", " "))
            raise bad_request(f"not enough rights to send {what} to the chat")

    def replied_to(self, chat: Json, params: Json) -> Json | None:
        reply = params.get("reply_parameters") or {"message_id": params.get("reply_to_message_id")}
        if not reply.get("message_id") or reply.get("chat_id", chat["id"]) != chat["id"]:
            return None
        if message := self.lookup(chat["id"], reply["message_id"]):
            return {name: value for name, value in message.items() if name != "reply_to_message"}
        if not (params | reply).get("allow_sending_without_reply"):
            raise bad_request("message to be replied not found")
        return None

    async def send_message(self, params: Json) -> Json:
        return self.post(params, **text_fields(params))

    async def send_dice(self, params: Json) -> Json:
        emoji = params.get("emoji", "🎲").rstrip("\ufe0f")
        if emoji not in DICE:
            raise bad_request("invalid dice emoji specified")
        value = self.rolls[0] if self.rolls else self.random.randint(1, DICE[emoji])
        message = self.post(params, dice={"emoji": emoji, "value": value})
        del self.rolls[:1]
        return message

    async def send_file(self, params: Json, kind: str = "") -> Json:
        kind = kind or next((each for each in KINDS if each in params), "document")
        self.chat_of(params)
        return self.post(params, **self.media(kind, params.get(kind), params, params))

    def media(self, kind: str, reference: object, params: Json, given: Json) -> Json:
        caption = text_fields(given, "caption") if kind in CAPTIONED else {}
        return content_of(self.files.resolve(kind, reference, params, given)) | caption

    async def send_media_group(self, params: Json) -> list[Json]:
        items = params.get("media") or []
        kinds = {item.get("type") for item in items}
        if "animation" in kinds:
            reason = 'type "animation" can\'t be used in sendMediaGroup'
            raise bad_request(f"can't parse InputMedia: {reason}")
        if not 0 < len(items) <= 10:
            too_many = "too many messages to send as an album"
            raise bad_request(too_many if items else "there are no messages to send")
        if len(kinds) > 1 and (alone := kinds & {"document", "audio"}):
            raise bad_request(f"{min(alone)} can't be mixed with other media types")
        contents = [self.media(item["type"], item.get("media"), params, item) for item in items]
        album = {"media_group_id": f"album-{next(self.files.numbers)}"} if items[1:] else {}
        return [self.post(params, **content, **album) for content in contents]

    async def send_location(self, params: Json) -> Json:
        return self.post(params, location={key: params[key] for key in ("latitude", "longitude")})

    async def send_contact(self, params: Json) -> Json:
        require(params, "phone_number", "first_name")
        names = params.keys() & {"phone_number", "first_name", "last_name", "vcard"}
        return self.post(params, contact={name: str(params[name]) for name in names})

    async def send_poll(self, params: Json) -> Json:
        require(params, "question", "options")
        texts = [each["text"] if isinstance(each, dict) else each for each in params["options"]]
        options = [
            {"persistent_id": str(place), "text": text, "voter_count": 0}
            for place, text in enumerate(texts)
        ]
        poll = {"id": str(next(self.message_ids)), "total_voter_count": 0, "type": "regular"}
        poll |= dict.fromkeys(["is_closed", "allows_multiple_answers", "members_only"], False)
        poll |= {"is_anonymous": True, "allows_revoting": True, "question": params["question"]}
        given = {name: params[name] for name in params.keys() & poll.keys() - {"question"}}
        return self.post(params, poll=poll | given | {"options": options})

    async def act_in_chat(self, params: Json) -> bool:
        return bool(self.chat_of(params))

    async def copy_message(self, params: Json) -> Json:
        original = self.find_message(params, "copy", "from_chat_id")
        if COPYABLE.isdisjoint(original):
            raise bad_request("the message can't be copied")
        return {"message_id": self.post(params, **copy_of(original, params))["message_id"]}

    async def forward_message(self, params: Json) -> Json:
        original = self.find_message(params, "forward", "from_chat_id")
        if CONTENT.isdisjoint(original):
            raise bad_request("the message can't be forwarded")
        return self.post(params, **copy_of(original, {}), forward_origin=origin_of(original))

    async def pass_on_messages(self, params: Json, forward: bool) -> list[Json]:
        """Those that cannot be found are skipped, and an album stays one."""
        chat_id = self.find_chat(params.get("from_chat_id"), writing=False)["id"]
        found = (self.lookup(chat_id, each) for each in params.get("message_ids", []))
        batch, sent = next(self.files.numbers), []
        for original in (each for each in found if each and not COPYABLE.isdisjoint(each)):
            content = copy_of(original, {"caption": ""} if params.get("remove_caption") else {})
            if forward:
                content["forward_origin"] = origin_of(original)
            if album := original.get("media_group_id"):
                content["media_group_id"] = f"{album}-{batch}"
            sent.append({"message_id": self.post(params, **content)["message_id"]})
        return sent


def copy_of(message: Json, params: Json) -> Json:
    content = {name: message[name] for name in message.keys() & CONTENT}
    if "caption" in params and not CAPTIONED.isdisjoint(content):
        content = {name: value for name, value in content.items() if "caption" not in name}
        content |= text_fields(params, "caption")
    return content


def origin_of(message: Json) -> Json:
    if "forward_origin" in message:
        return dict(message["forward_origin"])
    if message["chat"]["type"] == "channel":
        source = {"type": "channel", "chat": message["chat"], "message_id": message["message_id"]}
    elif "sender_chat" in message:
        source = {"type": "chat", "sender_chat": message["sender_chat"]}
    else:
        source = {"type": "user", "sender_user": message["from"]}
    return source | {"date": message["date"]}
