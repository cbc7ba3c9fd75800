"""Inline mode: the results that a bot offers, and the message that each of them makes."""

import re

from .._files import KINDS, content_of
from .._keyboards import inline_keyboard
from .._links import check_link, user_in_link
from .._model import Telegram
from .._refusals import Json, Refusal, bad_request, require_fields
from .._text import text_fields
from . import method
from .queries import close_query, invoice_of

# What each type needs, beside its file. [Client.cpp: get_inline_query_result]
FIELDS = {"contact": "phone_number first_name", "game": "game_short_name"}
FIELDS |= {"location": "latitude longitude title", "venue": "latitude longitude title address"}
FIELDS |= dict.fromkeys(["article", "voice", "video", "document"], "title")
FIELDS |= dict.fromkeys(["photo", "gif", "mpeg4_gif", "audio"], "") | {"sticker": "sticker_file_id"}
FILES = {"photo", "gif", "mpeg4", "audio", "voice", "video", "document"}
WITH_A_URL = {"audio": "title", "video": "mime_type", "document": "mime_type"}
MIME_TYPES = {"document": ("application/pdf", "application/zip")}
MIME_TYPES["video"] = ("video/mp4", "text/html")
RESULT = "InlineQueryResult"


@method
async def answer_inline_query(tg: Telegram, params: Json) -> bool:
    """[Client.cpp: process_answer_inline_query_query]"""
    results = params.get("results") or []
    if button := params.get("button"):
        check_button(button)
    for result in results:
        read_result(result)
    for result in results:
        check_result(tg, result)
    # This rule is the documentation's. The source has neither it nor its words.
    if len({result["id"] for result in results}) < len(results):
        raise bad_request("RESULT_ID_DUPLICATE")
    close_query(tg, params.get("inline_query_id"))
    return True


@method
async def answer_guest_query(tg: Telegram, params: Json) -> Json:
    read_result(params["result"])
    check_result(tg, params["result"])
    close_query(tg, params.get("guest_query_id"))
    return {"inline_message_id": f"guest-{next(tg.message_ids)}"}


def check_button(button: Json) -> None:
    """[Client.cpp: get_inline_query_results_button; InlineQueriesManager: answer_inline_query]"""
    require_fields(button, what := "inline query results button", "text")
    if (start := button.get("start_parameter")) is not None:
        if not start:
            raise bad_request("can't use empty start_parameter")
        if not re.fullmatch(r"[A-Za-z0-9_-]+", start):
            raise bad_request("unallowed characters in start_parameter are used")
    elif app := button.get("web_app"):
        if user_in_link(app["url"]):
            raise bad_request("link to a user can't be used in the Web App button")
        check_link(app["url"], "inline query button Web App")
    else:
        reason = "InlineQueryResultsButton must have exactly one optional field"
        raise bad_request(f"can't parse {what}: {reason}")


def read_result(result: Json) -> None:
    """[Client.cpp: get_inline_query_result]"""
    require_fields(result, RESULT, "type", "id")
    if (kind := result["type"].lower()) not in FIELDS:
        reason = f'type "{kind}" is unsupported for the inline query result'
        raise bad_request(f"can't parse {RESULT}: {reason}")
    try:
        text_fields(result, "caption")
        content = given_content(result)
        inline_keyboard(result, "inline", is_invoice="invoice" in (content or {}))
    except Refusal as refusal:
        if reason := refusal.description.partition("Bad Request: can't parse ")[2]:
            raise bad_request(f"can't parse {RESULT}: Can't parse {reason}") from None
        raise
    if kind == "article" and not content:
        if "input_message_content" not in result:
            require_fields(result, RESULT, "message_text")
        raise bad_request(f"can't parse {RESULT}: Input message content is not specified")
    require_fields(result, RESULT, *FIELDS[kind].split())
    if (file := kind.removesuffix("_gif")) in FILES:
        more = WITH_A_URL.get(kind, "") if result.get(f"{file}_url") else f"{file}_file_id"
        require_fields(result, RESULT, *more.split())


def check_result(tg: Telegram, result: Json) -> None:
    """A file id that the simulator has not seen is taken to be one of the bot's real ones.

    [InlineQueriesManager.cpp: get_input_bot_inline_result]
    """
    kind = result["type"].lower()
    if kind == "contact" and not result["phone_number"].strip():
        raise bad_request('field "phone_number" must contain a valid phone number')
    if kind == "contact" and not result["first_name"].strip():
        raise bad_request('field "first_name" must be non-empty')
    if kind == "sticker" and "." in result["sticker_file_id"]:
        raise bad_request("wrong sticker_file_id specified")
    is_typed_url = kind in MIME_TYPES and "." in result.get(f"{kind}_url", "")
    if is_typed_url and not result["mime_type"].startswith(MIME_TYPES[kind]):
        raise bad_request(f"unallowed {kind} MIME type")
    if (file_id := result.get(f"{kind}_file_id")) in tg.files.by_id:
        tg.files.resolve(kind, file_id, {}, {})


def given_content(result: Json) -> Json | None:
    """The first kind that fits. [Client.cpp: get_input_message_content]"""
    content = result.get("input_message_content") or {}
    if "rich_message" in content:
        return {"text": "(rich message)"}
    if text := content.get("message_text") or result.get("message_text"):
        return text_fields((content or result) | {"text": text})
    return place_or_contact(content) or (
        {"invoice": invoice_of(content)} if "payload" in content else None
    )


def place_or_contact(given: Json) -> Json | None:
    def some(*names: str) -> Json:
        return {name: given[name] for name in names if name in given}

    if len(location := some("latitude", "longitude")) == 2:
        venue = some("title", "address") | {"location": location}
        return {"location": location} | ({"venue": venue} if len(venue) == 3 else {})
    if "phone_number" in given:
        require_fields(given, RESULT, "first_name")
        return {"contact": some("phone_number", "first_name", "last_name", "vcard")}
    return None


def content_of_result(tg: Telegram, result: Json) -> Json:
    """What a message holds when someone chooses this result."""
    if content := given_content(result) or place_or_contact(result):
        return content
    file = result["type"].lower().removesuffix("_gif")
    if not (reference := result.get(f"{file}_url") or result.get(f"{file}_file_id")):
        return {"text": f"({result['type']})"}
    kind = file if file in KINDS else "animation"
    known = tg.files.by_id.get(reference) or tg.files.add(kind, kind, reference.encode())
    return content_of(known) | text_fields(result, "caption")
