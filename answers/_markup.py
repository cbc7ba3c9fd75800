"""Reads markup into plain text and entities, which can be cut anywhere and are never refused.

A stream is read again and again while it is unfinished, so what is not closed yet is no error.
"""

import re
from html.parser import HTMLParser
from typing import Any

from aiogram.types import MessageEntity

from answers._splitting import Part, length

TAGS = {"b": "bold", "strong": "bold", "i": "italic", "em": "italic", "u": "underline"}
TAGS |= {"ins": "underline", "s": "strikethrough", "strike": "strikethrough", "pre": "pre"}
TAGS |= {"del": "strikethrough", "tg-spoiler": "spoiler", "code": "code", "span": "spoiler"}
TAGS |= {"blockquote": "blockquote", "a": "text_link", "tg-emoji": "custom_emoji"}
# What language models write. A lone * or _ stays as it is: too often it is no markup.
MARKDOWN = re.compile(
    r"(?ms)^ *```(?P<language>[\w+#-]*) *\n(?P<pre>.*?)(?:\n *``` *$|\Z)"
    r"|`(?P<code>[^`\n]+)`|\*\*(?P<bold>[^\s*][^*\n]*)\*\*|^\#{1,6} (?P<heading>[^\n]+)"
    r"|\[(?P<text_link>[^]\[\n]+)]\((?P<url>https?://[^\s()]+)\)"
)


class Writer:
    def __init__(self) -> None:
        self.pieces: list[str] = []
        self.size = 0
        self.entities: list[MessageEntity] = []

    def write(self, text: str) -> None:
        self.pieces.append(text)
        self.size += length(text)

    def mark(self, kind: str, start: int, **more: Any) -> None:
        if self.size > start:
            entity = MessageEntity(type=kind, offset=start, length=self.size - start, **more)
            self.entities.append(entity)

    def result(self) -> Part:
        return Part("".join(self.pieces), self.entities)


def read_markdown(source: str) -> Part:
    writer, place = Writer(), 0
    for match in MARKDOWN.finditer(source):
        writer.write(source[place : match.start()])
        start, place = writer.size, match.end()
        kinds = ("pre", "code", "bold", "heading", "text_link")
        kind = next(each for each in kinds if match[each] is not None)
        writer.write(match[kind])
        more = {"language": match["language"] or None, "url": match["url"]}
        writer.mark("bold" if kind == "heading" else kind, start, **more)
    writer.write(source[place:])
    return writer.result()


class HtmlReader(HTMLParser):
    """Telegram's HTML. A tag that Telegram does not know stays as text."""

    def __init__(self) -> None:
        super().__init__()
        self.writer = Writer()
        self.open: list[tuple[str, int, dict[str, str | None]]] = []

    def set_cdata_mode(self, *_: Any, **__: Any) -> None:
        """<script> is only text here."""

    def handle_data(self, data: str) -> None:
        self.writer.write(data)

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        if tag in TAGS:
            self.open.append((tag, self.writer.size, dict(attrs)))
        else:
            self.writer.write(self.get_starttag_text() or "")

    def handle_endtag(self, tag: str) -> None:
        if tag not in TAGS:
            self.writer.write(f"</{tag}>")
        while any(name == tag for name, _, _ in self.open):
            self.close_last()

    def close_last(self) -> None:
        tag, start, given = self.open.pop()
        if tag == "code" and self.open and self.open[-1][0] == "pre":  # it only names the language
            self.open[-1][2]["language"] = (given.get("class") or "").removeprefix("language-")
            return
        kind = "expandable_blockquote" if "expandable" in given else TAGS[tag]
        more = {"url": given.get("href"), "custom_emoji_id": given.get("emoji-id")}
        if kind not in ("text_link", "custom_emoji") or any(more.values()):
            self.writer.mark(kind, start, language=given.get("language") or None, **more)


def read_html(source: str) -> Part:
    reader = HtmlReader()
    reader.feed(source)
    reader.close()
    while reader.open:
        reader.close_last()
    return reader.writer.result()


READERS = {"html": read_html, "markdown": read_markdown}
