"""Reads markup into plain text and entities, which can be cut anywhere and are never refused.

A stream is read again and again while it is unfinished, so what is not closed yet is no error.
"""

import html
import re
from typing import Any

from aiogram.types import MessageEntity

from answers._splitting import Part, length

TAGS = {"b": "bold", "strong": "bold", "i": "italic", "em": "italic", "u": "underline"}
TAGS |= {"ins": "underline", "s": "strikethrough", "strike": "strikethrough", "pre": "pre"}
TAGS |= {"del": "strikethrough", "tg-spoiler": "spoiler", "code": "code", "span": "spoiler"}
TAGS |= {"blockquote": "blockquote", "a": "text_link", "tg-emoji": "custom_emoji"}
TAGS |= {"tg-time": "date_time"}
TAG = re.compile(r"""<(?P<closes>/?)(?P<name>[\w-]++)(?P<rest>(?:"[^"]*"|'[^']*'|[^<>"'])*+)>""")
ATTRIBUTE = re.compile(r"""([\w-]+)(?:\s*=\s*(?:"([^"]*)"|'([^']*)'|(\S+)))?""")
ESCAPE = re.compile(r"&(lt|gt|amp|quot|#\d{1,7}|#x[0-9a-fA-F]{1,6});")  # all that Telegram knows
LINK = re.compile(
    r"(?is)(?:(?:tg|ton):(?://)?[\w-]++"
    r"|(?:https?://(?:[^/?#]*@)?)?[\w-]++(?:\.[\w-]++)++\.?(?::(?P<port>[0-9]{1,5}))?)(?:[/?#].*)?"
)
# What language models write. A lone * or _ stays as it is: too often it is no markup.
MARKDOWN = re.compile(
    r"(?ms)^ *(?P<fence>`{3,}+) *(?P<language>[\w+#-]*+)[^`\n]*\n"
    r"(?P<pre>.*?)(?:\n?^ *(?P=fence) *$|\Z)"
    r"|`(?P<code>[^`\n]+)`"
    r"|(?<![\w*])(?P<stars>\*{2,3}+)(?P<bold>\S[^\n]{0,1000}?)(?<!\s)(?P=stars)"
    r"|^\#{1,6} (?P<heading>[^\n]+)"
    r"|\[(?P<text_link>[^]\[\n]+)]\((?P<url>https?://(?:[^\s()]|\([^\s()]*\))++)\)"
)


def is_usable(url: str) -> bool:
    """One bad link, such as to localhost, would make Telegram refuse the whole message."""
    link = LINK.fullmatch(url)
    return bool(link and 0 < int(link["port"] or 80) < 2**16)


class Writer:
    def __init__(self) -> None:
        self.pieces: list[str] = []
        self.size = 0
        self.entities: list[MessageEntity] = []

    def write(self, text: str) -> None:
        self.pieces.append(text)
        self.size += length(text)

    def mark(self, kind: str, start: int, **more: Any) -> None:
        if kind == "text_link" and not is_usable(more.get("url", "")):
            return
        entity = MessageEntity(type=kind, offset=start, length=self.size - start, **more)
        if entity.length and entity not in self.entities[-1:]:
            self.entities.append(entity)

    def result(self) -> Part:
        return Part("".join(self.pieces), self.entities)


def read_markdown(source: str) -> Part:
    write_markdown(writer := Writer(), source.replace("\r\n", "\n"))
    return writer.result()


def write_markdown(writer: Writer, source: str, depth: int = 3) -> None:
    place = 0
    for match in MARKDOWN.finditer(source) if depth else ():
        writer.write(source[place : match.start()])
        start, place = writer.size, match.end()
        kinds = ("pre", "code", "bold", "heading", "text_link")
        kind = next(each for each in kinds if match[each] is not None)
        write_markdown(writer, match[kind], 0 if kind in ("pre", "code") else depth - 1)
        more = {"language": match["language"] or None, "url": match["url"]}
        writer.mark("bold" if kind == "heading" else kind, start, **more)
    writer.write(source[place:])


def unescape(text: str) -> str:
    return ESCAPE.sub(lambda match: html.unescape(match[0]), text)


def read_html(source: str) -> Part:
    """Telegram's HTML. A tag that Telegram does not know, or that closes nothing, stays as text."""
    writer, place = Writer(), 0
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
        if any(name == each[0] for each in opened) if tag["closes"] else opens:
            writer.write(unescape(source[place : tag.start()]))
            place = tag.end()
            if not tag["closes"]:
                opened.append((name, writer.size, given))
            while tag["closes"] and close_last() != name:
                pass
    writer.write(unescape(source[place:]))
    while opened:
        close_last()
    return writer.result()


READERS = {"html": read_html, "markdown": read_markdown}
