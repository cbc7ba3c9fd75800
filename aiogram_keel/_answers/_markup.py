"""Reads Telegram's HTML. A stream is read while unfinished, so what is not closed is no error."""

import html
import re

from ._splitting import Part
from ._writer import Writer

TAGS = {"b": "bold", "strong": "bold", "i": "italic", "em": "italic", "u": "underline"}
TAGS |= {"ins": "underline", "s": "strikethrough", "strike": "strikethrough", "pre": "pre"}
TAGS |= {"del": "strikethrough", "tg-spoiler": "spoiler", "code": "code", "span": "spoiler"}
TAGS |= {"blockquote": "blockquote", "a": "text_link", "tg-emoji": "custom_emoji"}
TAGS |= {"tg-time": "date_time"}
VALUELESS = ("expandable", "href", "class", "emoji-id", "unix", "format")  # or it is "x<a b>0"
DEEPEST = 30  # tags inside each other
TAG = re.compile(r"""<(?P<closes>/?)(?P<name>[\w-]++)(?P<rest>(?:"[^"]*"|'[^']*'|[^<>"'])*+)>""")
ATTRIBUTE = re.compile(r"""([\w-]+)(?:\s*=\s*(?:"([^"]*)"|'([^']*)'|(\S+)))?""")
ESCAPE = re.compile(r"&(lt|gt|amp|quot|#\d{1,7}|#x[0-9a-fA-F]{1,6});")  # all that Telegram knows


def unescape(text: str) -> str:
    return ESCAPE.sub(lambda match: html.unescape(match[0]), text)


def read_html(source: str) -> Part:
    """A tag that Telegram does not know, or that closes nothing, stays as text."""
    return scan(source)[0]


def settle_html(source: str) -> tuple[Part, str]:
    """What comes before the last whole element, and the source of the rest."""
    place = scan(source)[1] if "<" in source else source.rfind(" ") + 1
    return read_html(source[:place]), source[place:]


def scan(source: str) -> tuple[Part, int]:
    writer, place, outermost = Writer(), 0, 0
    opened: list[tuple[str, int, dict[str, str]]] = []

    def close_last() -> str:
        name, start, given = opened.pop()
        if name == "code" and opened and opened[-1][0] == "pre":  # it only names the language
            opened[-1][2]["language"] = given.get("class", "").removeprefix("language-")
        else:
            kind = "expandable_blockquote" if "expandable" in given else TAGS[name]
            fields = {"href": "url", "emoji-id": "custom_emoji_id", "language": "language"}
            fields |= {"unix": "unix_time", "format": "date_time_format"}
            writer.mark(kind, start, **{fields[k]: given[k] for k in fields if given.get(k)})
        return name

    for tag in TAG.finditer(source):
        name, found = tag["name"].lower(), ATTRIBUTE.findall(tag["rest"])
        given = {key.lower(): unescape("".join(value)) for key, *value in found}
        opens = name in TAGS and (name != "span" or given.get("class") == "tg-spoiler")
        opens &= len(opened) < DEEPEST and all(v or k in VALUELESS for k, v in given.items())
        if any(name == each[0] for each in opened) if tag["closes"] else opens:
            writer.write(unescape(source[place : tag.start()]))
            place, outermost = tag.end(), outermost if opened else tag.start()
            if not tag["closes"]:
                opened.append((name, writer.size, given))
            while tag["closes"] and close_last() != name:
                pass
    writer.write(unescape(source[place:]))
    while opened:
        close_last()
    return writer.result(), outermost
