"""The lengths and counts that the Bot API's documentation states, for what the simulator models.

A key is a field after its method, or after the field that holds it. `*` stands for any of those.
Where the server's source has no words for a refusal, those here are ours.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from ._refusals import bad_request, utf8_length


class Limit(NamedTuple):
    most: float
    words: str = ""
    least: float = 0
    measure: Callable[[Any], float] = len


def size(most: int, words: str = "", least: int = 0) -> Limit:
    return Limit(most, words, least, lambda value: utf8_length(str(value)))


def number(least: float, most: float, words: str = "") -> Limit:
    """Telegram takes 0 for none."""
    return Limit(most, words, least, lambda value: float(value) or least)


LIMITS = {
    # Each call is checked against these before its method runs.
    "*.callback_data": size(64, "BUTTON_DATA_INVALID"),
    "*.heading": number(1, 360, "wrong live location heading specified"),
    "*.horizontal_accuracy": number(0, 1500),
    "*.input_field_placeholder": Limit(64),
    "*.live_period": Limit(  # the largest number means for ever
        86_400, "wrong live location period specified", 60, lambda n: int(n) % (2**31 - 1) or 60
    ),
    "*.message_ids": Limit(100, "too many message identifiers specified"),
    "*.proximity_alert_radius": number(1, 100_000),
    "*.suggested_tip_amounts": Limit(4, "there can be at most 4 suggested tip amounts"),
    "*.vcard": size(2048),
    "answerCallbackQuery.text": Limit(200, "MESSAGE_TOO_LONG"),
    "answerInlineQuery.next_offset": size(64, "NEXT_OFFSET_INVALID"),
    "answerInlineQuery.results": Limit(50, "too many inline query results specified"),
    "answerInlineQuery.switch_pm_parameter": size(64, "too long start_parameter specified"),
    "button.start_parameter": size(64, "too long start_parameter specified"),
    "copy_text.text": Limit(256, "BUTTON_COPY_TEXT_INVALID", least=1),
    "createChatInviteLink.member_limit": number(1, 99_999, "USAGE_LIMIT_INVALID"),
    "getCustomEmojiStickers.custom_emoji_ids": Limit(
        200, "too many custom emoji identifiers specified"
    ),
    "request_users.max_quantity": number(1, 10),
    "result.id": size(64, "RESULT_ID_INVALID", least=1),
    "results.id": size(64, "RESULT_ID_INVALID", least=1),
    "sendMediaGroup.media": Limit(10, "too many messages to send as an album"),
    "sendPoll.country_codes": Limit(12),
    "sendPoll.open_period": number(5, 2_628_000),
    "sendPoll.options": Limit(12, "poll can't have more than 12 options"),
    "setChatMemberTag.tag": Limit(16),
    "setMessageReaction.reaction": Limit(1, "REACTIONS_TOO_MANY"),
    "setMyCommands.commands": Limit(100, "BOT_COMMANDS_TOO_MUCH"),
    "setWebhook.secret_token": Limit(256, "secret token is too long"),
    # These count once markup is parsed or blanks are cut, so their methods ask for them.
    "text": Limit(4096, "message is too long"),
    "caption": Limit(1024, "message caption is too long"),
    "quote": Limit(1024, "QUOTE_TEXT_INVALID"),
    "command": Limit(32, "command length must not exceed 32"),
    "command description": Limit(256, "command description length must not exceed 256"),
    "gift text": Limit(128),
    "invoice title": Limit(32, "INVOICE_TITLE_INVALID"),
    "invoice description": Limit(255, "INVOICE_DESCRIPTION_INVALID"),
    "invoice payload": size(128, "INVOICE_PAYLOAD_INVALID"),
    "photo sides": Limit(10_000, "PHOTO_INVALID_DIMENSIONS", measure=sum),
    "photo ratio": Limit(
        20, "PHOTO_INVALID_DIMENSIONS", measure=lambda sides: max(sides) / max(min(sides), 1)
    ),
    "poll question": Limit(300, "poll question length must not exceed 300"),
    "poll option": Limit(100, "poll options length must not exceed 100"),
    "poll explanation": Limit(200),
    "poll explanation's lines": Limit(3, measure=lambda text: text.count("\n") + 1),
    "poll description": Limit(1024),
    "poll's seconds until close_date": Limit(2_628_000, least=5, measure=float),
    # The server cuts these short. A person's app refuses them.
    "invite link name": Limit(32),
    "topic name": Limit(128),
    # Only people meet these.
    "album": Limit(10),
    "inline query": Limit(256),
}


def check(name: str, value: Any, words: str = "") -> None:
    limit = LIMITS[name]
    if not limit.least <= (measured := limit.measure(value)) <= limit.most:
        field, span = name.rpartition(".")[2], f"{limit.least:,} to {limit.most:,}"
        raise bad_request(words or limit.words or f"{field} must be {span}, not {measured:,.0f}")


def cut(name: str, text: str) -> str:
    return text[: int(LIMITS[name].most)]


def check_call(holder: str, value: Any) -> None:
    for each in value if isinstance(value, list) else [value]:
        if isinstance(each, list):
            check_call(holder, each)
        for field, item in each.items() if isinstance(each, dict) else ():
            for name in (
                LIMITS.keys() & {f"{holder}.{field}", f"*.{field}"} if item is not None else ()
            ):
                check(name, item)
            if isinstance(item, dict | list):
                check_call(field, item)
