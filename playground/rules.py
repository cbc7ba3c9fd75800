"""What Telegram refuses in a call, in its own words."""

import html
import re
from typing import Any

Json = dict[str, Any]

HTML_TAGS = {"a", "b", "blockquote", "code", "del", "em", "i", "ins", "pre", "s", "span"}
HTML_TAGS |= {"strike", "strong", "tg-emoji", "tg-spoiler", "u"}


class Refusal(Exception):
    def __init__(self, code: int, description: str, **parameters: int) -> None:
        self.code, self.description, self.parameters = code, description, parameters

    def body(self) -> Json:
        body = {"ok": False, "error_code": self.code, "description": self.description}
        return {**body, "parameters": self.parameters} if self.parameters else body


def bad_request(reason: str, **parameters: int) -> Refusal:
    return Refusal(400, f"Bad Request: {reason}", **parameters)


def flood_wait(seconds: int) -> Refusal:
    return Refusal(429, f"Too Many Requests: retry after {seconds}", retry_after=seconds)


def utf16_length(text: str) -> int:
    return len(text.encode("utf-16-le", "surrogatepass")) // 2


def shown_text(params: Json) -> str:
    """The text as the user will see it. Lengths are counted in UTF-16, the stricter reading."""
    text: str = params.get("text", "")
    if len(text.encode()) > 32768:
        raise bad_request("text is too long")
    match params.get("parse_mode", "").lower():
        case "html":
            text = strip_html(text)
        case "markdown" | "markdownv2" as mode:
            text = strip_markdown(text, reserved=".!#+-={}" if mode == "markdownv2" else "")
    if not text.strip():
        raise bad_request("message text is empty")
    if utf16_length(text) > 4096:
        raise bad_request("message is too long")
    return text


def strip_html(text: str) -> str:
    opened: list[str] = []
    for closing, name, end in re.findall(r"<(/?)([^\s>]*)[^>]*(>?)", text):
        if name.lower() not in HTML_TAGS or not end:
            raise bad_request(f'can\'t parse entities: Unsupported start tag "{name}"')
        if not closing:
            opened.append(name)
        elif not opened or opened.pop() != name:
            raise bad_request("can't parse entities: Unmatched end tag")
    if opened:
        raise bad_request("can't parse entities: Can't find end tag")
    return html.unescape(re.sub("<[^>]*>", "", text))


def strip_markdown(text: str, reserved: str) -> str:
    """Catches unpaired marks and unescaped characters. It is not Telegram's whole grammar."""
    bare = re.sub(r"\\.|```.*?```|`[^`]*`|\]\([^)]*\)", "", text, flags=re.DOTALL)
    if any(bare.count(mark) % 2 for mark in "*_`") or set(bare) & set(reserved):
        raise bad_request("can't parse entities: a reserved character is not escaped")
    return re.sub(r"\\(.)|[*_`]", r"\1", text)


def check_buttons(params: Json) -> None:
    for row in params.get("reply_markup", {}).get("inline_keyboard", []):
        for button in row:
            if not 1 <= len(button.get("callback_data", "-").encode()) <= 64:
                raise bad_request("BUTTON_DATA_INVALID")
