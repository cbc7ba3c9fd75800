from aiogram_keel._playground.simulator._keyboards import inline_keyboard
from aiogram_keel._playground.simulator._markup import parse_html, parse_markdown, parse_markdown_v2
from aiogram_keel._playground.simulator._refusals import *
from aiogram_keel._playground.simulator._text import text_fields


def shown_text(params: Json) -> str:
    return str(text_fields(params)["text"])


def strip_html(text: str) -> str:
    return parse_html(text)[0]


def strip_markdown(text: str, reserved: str) -> str:
    return (parse_markdown_v2 if reserved else parse_markdown)(text)[0]


def check_buttons(params: Json) -> None:
    inline_keyboard(params)
