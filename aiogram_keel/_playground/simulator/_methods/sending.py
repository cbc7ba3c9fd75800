"""The methods that put a new message into a chat."""

import itertools
import math
import re
import time
from functools import partial
from typing import Any

from .._files import KINDS, content_of
from .._keyboards import check_reply_markup, inline_keyboard, is_reply_markup
from .._limits import check
from .._model import BOT, BOT_ID, WRITTEN, Telegram, without_reply
from .._refusals import Json, bad_request, require
from .._text import read_text, text_fields
from . import METHODS, method

DICE = {"🎲": 6, "🎯": 6, "🎳": 6, "🏀": 5, "⚽": 5, "🎰": 64}
CAPTIONED = set(KINDS) - {"sticker", "video_note"}
TEXT = {"text", "entities", "link_preview_options"}
CAPTION = {"caption", "caption_entities", "show_caption_above_media"}
CONTENT = WRITTEN | TEXT | CAPTION | {"has_media_spoiler", "invoice", "story"}
# The permission that each content needs, and how a refusal names it.
NEEDS = {"photo": "photos", "video": "videos", "audio": "audios", "voice": "voice_notes"}
NEEDS |= dict.fromkeys(["animation", "sticker", "dice"], "other_messages")
NEEDS |= {"video_note": "video_notes", "document": "documents", "poll": "polls"}
NEEDS |= dict.fromkeys(["contact", "location", "invoice"], "messages")
PLURALS = {"text": "text messages", "dice": "dice", "audio": "music", "invoice": "invoice messages"}
CHAT_ACTIONS = {"cancel", "typing", "choose_sticker", "find_location", "pick_up_location"}
CHAT_ACTIONS |= {"upload_photo", "upload_document"}
CHAT_ACTIONS |= {
    f"{verb}_{kind}"
    for verb in ("record", "upload")
    for kind in ("video", "voice", "audio", "video_note")
}
DRAFT_SECONDS = 30


def post(tg: Telegram, params: Json, **content: object) -> Json:
    """What every method that sends has in common."""
    chat = tg.chat_of(params)
    connection = params.get("business_connection_id")
    room, topic = tg.room(chat["id"], connection), tg.thread_of(chat, params)
    check_may_send(tg, chat, kind_of(content))
    author = {"sender_chat": chat} if chat["type"] == "channel" else {"from": BOT}
    message: Json = {"date": int(tg.now()), "chat": chat, **author, **content}
    if connection:
        message |= {"business_connection_id": connection, "sender_business_bot": BOT}
        message["from"] = tg.businesses.get(connection, BOT)
    if is_reply_markup(params):
        check_reply_markup(params["reply_markup"], chat["type"])
    elif keyboard := inline_keyboard(params, chat["type"], "invoice" in content):
        message["reply_markup"] = keyboard
    replied = None if connection else replied_to(tg, chat, params)
    if replied and replied.get("is_topic_message"):  # a reply stays in its topic
        topic = topic or replied["message_thread_id"]
    message |= tg.topic_fields(chat["id"], topic) if topic else {}
    message |= {"reply_to_message": replied} if replied else {}
    message |= {"has_protected_content": True} if params.get("protect_content") else {}
    message["message_id"] = next(tg.message_ids)
    room.drafts.pop(topic or 0, None)
    if is_reply_markup(params):
        tg.note(message)["markup"] = markup = params["reply_markup"]
        if markup.get("keyboard") or markup.get("remove_keyboard"):
            room.keyboard = markup if markup.get("keyboard") else None
    if connection in tg.businesses:  # the bot hears of all that the account sends
        tg.cause({"business_message": message})
    return tg.keep(message)


def announce(tg: Telegram, chat: Json, thread_id: int | None, **content: Any) -> None:
    """The bot hears of its own pins and topics. [Client.cpp: need_skip_update_message]"""
    is_post = chat["type"] == "channel"
    free = (each for each in tg.message_ids if each not in tg.room(chat["id"]).messages)
    message = {"message_id": next(free), "date": int(tg.now()), "chat": chat}
    message |= {"sender_chat": chat} if is_post else {"from": BOT}
    message |= tg.topic_fields(chat["id"], thread_id) if thread_id else {}
    tg.cause({"channel_post" if is_post else "message": message | content})


def check_may_send(tg: Telegram, chat: Json, kind: str) -> None:
    """[MessageContent.cpp: can_send_message_content]"""
    if chat["type"] == "channel" and not tg.bot_may(chat["id"], "can_post_messages"):
        raise bad_request("need administrator rights in the channel chat")
    if not is_permitted(tg, chat, kind):
        what = PLURALS.get(kind, f"{kind}s".replace("_", " "))
        raise bad_request(f"not enough rights to send {what} to the chat")


def kind_of(content: Json) -> str:
    return next((kind for kind in NEEDS if kind in content), "text")


def is_permitted(tg: Telegram, chat: Json, kind: str) -> bool:
    me = tg.member(chat["id"], BOT_ID)
    return me["status"] != "restricted" or bool(me[f"can_send_{NEEDS.get(kind, 'messages')}"])


def replied_to(tg: Telegram, chat: Json, params: Json) -> Json | None:
    """[Client.cpp: get_reply_parameters, check_reply_parameters]"""
    reply = params.get("reply_parameters") or {
        "message_id": params.get("reply_to_message_id"),
        "allow_sending_without_reply": params.get("allow_sending_without_reply"),
    }
    if not reply.get("message_id"):
        return None
    source = tg.find_chat(reply.get("chat_id", chat["id"]), writing=False)
    message = tg.readable(source, reply["message_id"])
    if not (message or reply.get("allow_sending_without_reply")):
        raise bad_request("message to be replied not found")
    if message and reply.get("quote"):  # the documentation's rule
        check("quote", quote := words_in(reply, "quote"))
        if quote not in (message.get("text") or message.get("caption", "")):
            raise bad_request("QUOTE_TEXT_INVALID")
    if not message or source["id"] != chat["id"]:
        return None
    return without_reply(message)


@method
async def send_message(tg: Telegram, params: Json) -> Json:
    return post(tg, params, **text_fields(params))


@method
async def send_message_draft(tg: Telegram, params: Json) -> bool:
    """The server passes any draft on. These two rules are the documentation's."""
    chat, (text, entities) = tg.chat_of(params), read_text(params)
    if chat["type"] != "private":
        raise bad_request("drafts can be sent in private chats only")
    if not params.get("draft_id"):
        raise bad_request("draft_id must be non-zero")
    draft = {"text": text, "entities": entities, "until": tg.now() + DRAFT_SECONDS}
    draft |= {name: bool(params.get(name)) for name in ("can_stop", "keep_on_stop")}
    topic = tg.thread_of(chat, params) or 0
    tg.room(chat["id"]).drafts[topic] = draft | {"id": params["draft_id"], "thread_id": topic}
    tg.touch(chat["id"])
    return True


@method
async def send_dice(tg: Telegram, params: Json) -> Json:
    """TDLib passes on any emoji, and the documentation lists six. [MessageDice::MessageDice]"""
    emoji = re.sub("[\ufe0f\U0001f3fb-\U0001f3ff]", "", params.get("emoji") or "🎲")
    if emoji not in DICE:
        raise bad_request("EMOTICON_INVALID")
    return post_anew(tg, params, dice={"emoji": emoji})


def post_anew(tg: Telegram, params: Json, **content: Any) -> Json:
    """A die is rolled and a poll starts afresh. [MessageContent.cpp: dup_message_content]"""
    if poll := content.get("poll"):
        options = [option | {"voter_count": 0} for option in poll["options"]]
        fresh = {"id": str(next(tg.message_ids)), "options": options, "total_voter_count": 0}
        content["poll"] = poll | fresh
    if not (dice := content.get("dice")):
        return post(tg, params, **content)
    value = tg.rolls[0] if tg.rolls else tg.random.randint(1, DICE.get(dice["emoji"], 6))
    message = post(tg, params, dice=dice | {"value": value})
    del tg.rolls[:1]
    return message


async def send_file(tg: Telegram, params: Json, kind: str = "") -> Json:
    kind = kind or next((each for each in KINDS if each in params), "document")
    tg.chat_of(params)
    if params.get("length", 0) > 640:  # [MessageContent.cpp: create_input_message_content]
        raise bad_request("wrong video note length")
    return post(tg, params, **media(tg, kind, params.get(kind), params, params))


for file_kind in KINDS:  # sendPhoto, sendVoice and the rest differ only in their kind
    METHODS[name := f"send{file_kind.replace('_', '')}"] = partial(send_file, kind=file_kind)
    METHODS[name].__module__ = __name__


def media(tg: Telegram, kind: str, reference: object, params: Json, given: Json) -> Json:
    caption = text_fields(given, "caption") if kind in CAPTIONED else {}
    spoiler = {"has_media_spoiler": True} if given.get("has_spoiler") else {}
    return content_of(tg.files.resolve(kind, reference, params, given)) | caption | spoiler


def input_media(tg: Telegram, item: Json, params: Json) -> Json:
    """A live photo is shown as its photo. [Client.cpp: get_input_media]"""
    kind, reference = item["type"], item.get("media")
    if kind == "live_photo":
        kind, reference = "photo", item.get("photo")
    if not reference:
        raise bad_request("can't parse InputMedia: media not found")
    if kind not in CAPTIONED - {"voice"}:
        raise bad_request(f'can\'t parse InputMedia: type "{kind}" is unsupported')
    return media(tg, kind, reference, params, item)


@method
async def send_media_group(tg: Telegram, params: Json) -> list[Json]:
    """It ignores a keyboard. [Client.cpp: process_send_media_group_query]"""
    items, params = params.get("media") or [], params | {"reply_markup": None}
    kinds = {item.get("type") for item in items}
    if "animation" in kinds:
        reason = 'type "animation" can\'t be used in sendMediaGroup'
        raise bad_request(f"can't parse InputMedia: {reason}")
    if not items:
        raise bad_request("there are no messages to send")
    if len(kinds) > 1 and (alone := kinds & {"document", "audio"}):
        raise bad_request(f"{min(alone)} can't be mixed with other media types")
    contents = [input_media(tg, item, params) for item in items]
    album = {"media_group_id": f"album-{next(tg.files.numbers)}"} if items[1:] else {}
    return [post(tg, params, **content, **album) for content in contents]


@method
async def send_location(tg: Telegram, params: Json) -> Json:
    """[Client.cpp: get_location; Location.cpp: process_input_message_location]"""
    period = params.get("live_period", 0)
    for name, limit in (("latitude", 90), ("longitude", 180)):
        if name not in params:
            raise bad_request(f"{name} is empty")
        if not abs(float(params[name])) <= limit:
            raise bad_request(f"invalid {'live ' * bool(period)}location specified")
    names = params.keys() & {"latitude", "longitude", "live_period"}
    return post(tg, params, location={name: params[name] for name in names})


@method
async def send_contact(tg: Telegram, params: Json) -> Json:
    require(params, "phone_number", "first_name")
    names = params.keys() & {"phone_number", "first_name", "last_name", "vcard"}
    return post(tg, params, contact={name: str(params[name]) for name in names})


@method
async def send_poll(tg: Telegram, params: Json) -> Json:
    require(params, "question", "options")
    texts = [
        words_in(each if isinstance(each, dict) else {"text": each}, "text")
        for each in params["options"]
    ]
    check_poll(tg.chat_of(params), params, question := words_in(params, "question"), texts)
    check("poll description", words_in(params, "description"))
    if params.get("close_date") and params.get("open_period"):
        raise bad_request("open_period and close_date can't be used together")
    if params.get("close_date"):
        check("poll's seconds until close_date", math.ceil(seconds_until(tg, params["close_date"])))
    options = [
        {"persistent_id": str(place), "text": text, "voter_count": 0}
        for place, text in enumerate(texts)
    ]
    poll = {"id": str(next(tg.message_ids)), "total_voter_count": 0, "type": "regular"}
    poll |= dict.fromkeys(["is_closed", "allows_multiple_answers", "members_only"], False)
    poll |= {"is_anonymous": True, "allows_revoting": params.get("type") != "quiz"}
    given = {name: params[name] for name in params.keys() & poll.keys()}
    if params.get("type") == "quiz":
        given["correct_option_ids"] = correct_options(params)
        if words := words_in(params, "explanation"):
            check("poll explanation", words)
            check("poll explanation's lines", words)
            given["explanation"] = words
    if seconds := params.get("open_period") or (
        "close_date" in params and seconds_until(tg, params["close_date"])
    ):
        given |= {"open_period": int(seconds), "close_date": int(tg.now() + seconds)}
    return post(tg, params, poll=poll | given | {"question": question, "options": options})


def words_in(given: Json, name: str) -> str:
    """Of a field that has a parse mode of its own."""
    return read_text({"text": given.get(name, ""), "parse_mode": given.get(f"{name}_parse_mode")})[
        0
    ]


def seconds_until(tg: Telegram, moment: float) -> float:
    """The bot may count from the real time, or from the test's clock. The nearer one is meant."""
    return min(moment - time.time(), moment - tg.now(), key=lambda left: (left < 0, abs(left)))


def correct_options(params: Json) -> list[int]:
    one = [params["correct_option_id"]] if "correct_option_id" in params else []
    return list(params.get("correct_option_ids") or one)


def check_poll(chat: Json, params: Json, question: str, options: list[str]) -> None:
    """[Client.cpp: process_send_poll_query; MessageContent.cpp; get_poll_options]"""
    is_quiz, is_channel = params.get("type") == "quiz", chat["type"] == "channel"
    correct = correct_options(params)
    check("poll question", question)
    check("poll option", max(options, key=len, default=""))
    problems = {
        "unsupported poll type specified": params.get("type", "") not in ("", "regular", "quiz"),
        "text must be non-empty": not (question and all(each.strip() for each in options)),
        "poll must have at least one answer option": not options,
        "correct quiz option list must be non-empty": is_quiz and not correct,
        "correct quiz option list must be increasing": is_quiz and not is_increasing(correct),
        "wrong quiz correct_option_id": is_quiz and not {*correct} <= {*range(len(options))},
        "non-anonymous polls can't be sent to channel chats": (
            is_channel and params.get("is_anonymous") is False
        ),
        "poll voters can be restricted only in channel chats": (
            not is_channel and (params.get("members_only") or params.get("country_codes"))
        ),
    }
    for problem in filter(problems.get, problems):
        raise bad_request(problem)


def is_increasing(numbers: list[int]) -> bool:
    return all(earlier < later for earlier, later in itertools.pairwise(numbers))


@method
async def send_chat_action(tg: Telegram, params: Json) -> bool:
    """[Client.cpp: process_send_chat_action_query, get_chat_action]"""
    if str(params.get("action")).lower() not in CHAT_ACTIONS:
        raise bad_request("wrong parameter action in request")
    return bool(tg.chat_of(params | {"message_thread_id": None}))
