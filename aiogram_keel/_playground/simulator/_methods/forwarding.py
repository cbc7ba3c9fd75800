"""The methods that copy and forward messages."""

from .._keyboards import forwarded_keyboard
from .._model import WRITTEN, Telegram
from .._refusals import Json, bad_request, require
from .._text import text_fields
from . import method
from .sending import CAPTIONED, CONTENT, is_increasing, is_permitted, kind_of, post, post_anew


@method
async def copy_message(tg: Telegram, params: Json) -> Json:
    original = find_original(tg, params, forward=False)
    return {"message_id": post_anew(tg, params, **copy_of(original, params))["message_id"]}


@method
async def forward_message(tg: Telegram, params: Json) -> Json:
    original = find_original(tg, params, forward=True)
    return post_forward(tg, params, original, copy_of(original, {}))


def find_original(tg: Telegram, params: Json, forward: bool) -> Json:
    """[MessagesManager.cpp: get_forwarded_messages]"""
    require(params, "from_chat_id")
    original = tg.find_message(params, "forward" if forward else "copy", "from_chat_id")
    if not can_pass_on(tg, original, tg.chat_of(params), forward):
        raise bad_request(f"the message can't be {'forwarded' if forward else 'copied'}")
    return original


def can_pass_on(tg: Telegram, message: Json, target: Json, forward: bool) -> bool:
    """A bot may copy protected content, though not forward it."""
    if forward and (message.get("has_protected_content") or CONTENT.isdisjoint(message)):
        return False
    if not forward and WRITTEN.isdisjoint(message) and "story" not in message:
        return False
    return is_permitted(tg, target, kind_of(message))


def post_forward(tg: Telegram, params: Json, original: Json, content: Json) -> Json:
    message = post(tg, params, **content, **forward_fields(original))
    if payload := tg.noted(original).get("payload"):  # an invoice can still be paid
        tg.note(message)["payload"] = payload
    return message


@method
async def copy_messages(tg: Telegram, params: Json) -> list[Json]:
    return await pass_on_messages(tg, params, forward=False)


@method
async def forward_messages(tg: Telegram, params: Json) -> list[Json]:
    return await pass_on_messages(tg, params, forward=True)


async def pass_on_messages(tg: Telegram, params: Json, forward: bool) -> list[Json]:
    """Those that cannot be found or sent are skipped, and an album stays one.

    [MessagesManager.cpp: get_forwarded_messages, forward_messages]
    """
    require(params, "from_chat_id")
    if not is_increasing(ids := message_ids_in(params)):
        raise bad_request("message identifiers must be in a strictly increasing order")
    source, target = tg.find_chat(params["from_chat_id"], writing=False), tg.chat_of(params)
    if not (found := [message for each in ids if (message := tg.readable(source, each))]):
        raise bad_request("there are no messages to forward")
    batch, sent = next(tg.files.numbers), []
    for original in (each for each in found if can_pass_on(tg, each, target, forward)):
        content = copy_of(original, {"caption": ""} if params.get("remove_caption") else {})
        if album := original.get("media_group_id"):
            content["media_group_id"] = f"{album}-{batch}"
        if forward:
            message = post_forward(tg, params, original, content)
        else:
            message = post_anew(tg, params, **content)
        sent.append({"message_id": message["message_id"]})
    return sent


def message_ids_in(params: Json) -> list[int]:
    """The documentation asks for at least one. [Client.cpp: get_message_ids]"""
    if not (ids := params.get("message_ids")):
        raise bad_request("message identifiers are not specified")
    if any(int(each) <= 0 for each in ids):
        raise bad_request("invalid message identifier specified")
    return list(map(int, ids))


def copy_of(message: Json, params: Json) -> Json:
    content = {name: message[name] for name in message.keys() & CONTENT}
    if "caption" in params and not CAPTIONED.isdisjoint(content):
        content = {name: value for name, value in content.items() if "caption" not in name}
        content |= text_fields(params, "caption")
    return content


def forward_fields(message: Json) -> Json:
    """The server still sends the older fields too. [Client.cpp: JsonMessage::store]"""
    origin = origin_of(message)
    older = {"sender_user": "from", "chat": "from_chat", "sender_chat": "from_chat"}
    older |= {"message_id": "from_message_id", "date": "date"}
    fields = {f"forward_{older[name]}": origin[name] for name in origin.keys() & older}
    return fields | {"forward_origin": origin} | forwarded_keyboard(message)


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
