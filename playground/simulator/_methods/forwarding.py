"""The methods that copy and forward messages."""

from playground.simulator._keyboards import (
    forwarded_keyboard,
)
from playground.simulator._methods import method
from playground.simulator._methods.sending import (
    CAPTIONED,
    CONTENT,
    is_increasing,
    is_permitted,
    kind_of,
    post,
    post_anew,
)
from playground.simulator._model import WRITTEN, Telegram
from playground.simulator._refusals import Json, bad_request, require
from playground.simulator._text import text_fields


@method
async def copy_message(tg: Telegram, params: Json) -> Json:
    require(params, "from_chat_id")
    original = tg.find_message(params, "copy", "from_chat_id")
    if WRITTEN.isdisjoint(original) or not is_permitted(tg, tg.chat_of(params), kind_of(original)):
        raise bad_request("the message can't be copied")
    return {"message_id": post_anew(tg, params, **copy_of(original, params))["message_id"]}


@method
async def forward_message(tg: Telegram, params: Json) -> Json:
    """[MessagesManager.cpp: get_forwarded_messages]"""
    require(params, "from_chat_id")
    original = tg.find_message(params, "forward", "from_chat_id")
    is_barred = not is_permitted(tg, tg.chat_of(params), kind_of(original))
    if is_barred or CONTENT.isdisjoint(original) or original.get("has_protected_content"):
        raise bad_request("the message can't be forwarded")
    return post(tg, params, **copy_of(original, {}), **forward_fields(original))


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
    if not (ids := message_ids_in(params)):
        raise bad_request("message identifiers are not specified")
    if not is_increasing(ids):
        raise bad_request("message identifiers must be in a strictly increasing order")
    source, target = tg.find_chat(params["from_chat_id"], writing=False), tg.chat_of(params)
    if not (found := [message for each in ids if (message := tg.readable(source, each))]):
        raise bad_request("there are no messages to forward")
    batch, sent = next(tg.files.numbers), []
    send = post if forward else post_anew
    for original in found:
        if WRITTEN.isdisjoint(original) or not is_permitted(tg, target, kind_of(original)):
            continue
        content = copy_of(original, {"caption": ""} if params.get("remove_caption") else {})
        content |= forward_fields(original) if forward else {}
        if album := original.get("media_group_id"):
            content["media_group_id"] = f"{album}-{batch}"
        sent.append({"message_id": send(tg, params, **content)["message_id"]})
    return sent


def message_ids_in(params: Json) -> list[int]:
    """[Client.cpp: get_message_ids]"""
    if (ids := params.get("message_ids")) is None:
        raise bad_request("message identifiers are not specified")
    if len(ids) > 100:
        raise bad_request("too many message identifiers specified")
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
