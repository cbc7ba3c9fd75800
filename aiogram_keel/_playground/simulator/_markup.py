"""HTML, MarkdownV2 and Markdown, read into text and entities as TDLib does. Each takes one pass."""

import re
from dataclasses import dataclass, field
from urllib.parse import parse_qsl

from ._links import as_link
from ._refusals import Json, Refusal, bad_request, utf8_length, utf16_length

Formatted = tuple[str, list[Json]]

TAGS = {"b": "bold", "strong": "bold", "i": "italic", "em": "italic", "u": "underline"}
TAGS |= {"ins": "underline", "s": "strikethrough", "strike": "strikethrough", "a": "text_link"}
TAGS |= {"del": "strikethrough", "tg-spoiler": "spoiler", "span": "spoiler", "code": "code"}
TAGS |= {"pre": "pre", "blockquote": "blockquote"}
TAGS |= {"tg-emoji": "custom_emoji", "tg-time": "date_time"}
NAMED = {"lt": "<", "gt": ">", "amp": "&", "quot": '"'}
REFERENCE = re.compile(r"&(?:#(\d{1,7})(?!\d)|#x([\da-fA-F]{1,6})(?![\da-fA-F])|([a-zA-Z]+));?")
TAG_NAME = re.compile(r"[^\s>]*")
ATTRIBUTE = re.compile(r"""\s*+([^\s=>/"']*+)\s*+(?:=\s*+(?:"([^"]*+)"|'([^']*+)'|([\w.-]*+)))?""")
MARKS = {"*": "bold", "_": "italic", "__": "underline", "~": "strikethrough", "||": "spoiler"}
MARKS |= {"`": "code", "```": "pre", "[": "text_link", "![": "custom_emoji"}
TITLES = {"text_link": "TextUrl", "custom_emoji": "CustomEmoji"}
MARKDOWN_TOKEN = re.compile(r"\\[\x01-\x7e]|```|__|\|\||!\[|[^_*\[\]()~`>#+=|{}.!\\\n-]+|.", re.S)
RESERVED = set("_*[]()~`>#+-=|{}.!")
FENCE = re.compile(r"(?:([^\s`]+)(?=\s))?(?:\r\n|\n\r|\n|\r)?")
LINK = re.compile(r"\(((?:\\.|[^)\\])*+)\)", re.S)


@dataclass
class Opened:
    mark: str
    offset: int  # in the result, in UTF-16 units
    position: int  # in the source
    piece: int
    entity: Json = field(default_factory=dict)


class Builder:
    def __init__(self, source: str) -> None:
        self.source = source
        self.pieces: list[str] = []
        self.length = 0
        self.entities: list[Json] = []
        self.opened: list[Opened] = []

    def write(self, text: str) -> None:
        self.pieces.append(text)
        self.length += utf16_length(text)

    def open(self, mark: str, position: int, **entity: str) -> None:
        self.opened.append(Opened(mark, self.length, position, len(self.pieces), entity))

    def close(self, **changes: str) -> None:
        top = self.opened.pop()
        entity: Json = (
            top.entity | changes | {"offset": top.offset, "length": self.length - top.offset}
        )
        if entity["type"] == "text_link":  # with no address, its text is tried as one
            own_text = "".join(self.pieces[top.piece : top.piece + 16])
            entity = as_link(entity, entity.pop("url", "") or own_text)
        if entity["length"] and entity["type"]:
            self.entities.append(entity)

    def refusal(self, reason: str, position: int | None = None, more: str = "") -> Refusal:
        if position is not None:
            reason += f" at byte offset {utf8_length(self.source[:position])}"
        return bad_request(f"can't parse entities: {reason}{more}")

    def result(self) -> Formatted:
        return "".join(self.pieces), self.entities


def unescape(text: str) -> str:
    def decode(match: re.Match[str]) -> str:
        if match[3]:
            return NAMED.get(match[3], match[0])
        code = int(match[1]) if match[1] else int(match[2], 16)
        return chr(code) if 0 < code < 0x10FFFF else match[0]

    return REFERENCE.sub(decode, text)


def parse_html(source: str) -> Formatted:
    out, position = Builder(source), 0
    while (start := source.find("<", position)) >= 0:
        out.write(unescape(source[position:start]))
        read_tag = read_end_tag if source.startswith("</", start) else read_start_tag
        position = read_tag(out, start)
    out.write(unescape(source[position:]))
    if out.opened:
        raise out.refusal(f'Can\'t find end tag corresponding to start tag "{out.opened[-1].mark}"')
    text, entities = out.result()
    if re.search("[\ud800-\udfff]", text):
        raise out.refusal(
            "Text contains invalid Unicode characters after decoding HTML entities, "
            "check for unmatched surrogate code units"
        )
    return text, merge_code_into_pre(entities)


def match_at(pattern: re.Pattern[str], source: str, position: int) -> re.Match[str]:
    found = pattern.match(source, position)
    assert found, "the pattern also matches nothing"
    return found


def read_start_tag(out: Builder, start: int) -> int:
    source, found = out.source, match_at(TAG_NAME, out.source, start + 1)
    name, position, attributes = found[0].lower(), found.end(), {}
    if position == len(source):
        raise out.refusal("Unclosed start tag", start)
    if name not in TAGS:
        raise out.refusal(f'Unsupported start tag "{name}"', start)
    while source[position] != ">":
        found = match_at(ATTRIBUTE, source, position)
        position = found.end()
        if position == len(source):
            raise out.refusal(f'Unclosed start tag "{name}"', start)
        if found[4] is not None and not re.match(r"[\s>]", source[position]):
            raise out.refusal("Unexpected end of name token", found.start(4))
        if not found[1] and source[position] != ">":
            raise out.refusal(f'Empty attribute name in the tag "{name}"', start)
        attributes[found[1].lower()] = unescape(found[2] or found[3] or found[4] or "")
    entity: Json = {"type": TAGS[name]}
    css = attributes.get("class", "")
    if name == "span" and css != "tg-spoiler":
        raise out.refusal('Tag "span" must have class "tg-spoiler"', start)
    if name == "a":
        entity["url"] = attributes.get("href", "")
    elif name == "code" and css.startswith("language-"):
        entity["language"] = css.removeprefix("language-")
    elif name == "blockquote" and "expandable" in attributes:
        entity["type"] = "expandable_blockquote"
    elif name == "tg-emoji":
        entity["custom_emoji_id"] = attributes.get("emoji-id", "")
        if not entity["custom_emoji_id"].isdigit():
            raise out.refusal("Invalid custom emoji identifier specified")
    elif name == "tg-time":
        entity = as_time(attributes.get("unix", ""), attributes.get("format", ""))
    out.open(name, start, **entity)
    return position + 1


def as_time(unix: str, shape: str) -> Json:
    """With no usable time it is plain text."""
    check_time_format(shape)
    if not re.fullmatch(r"[1-9][0-9]{0,9}", unix):
        return {"type": ""}
    return {"type": "date_time", "unix_time": int(unix), "date_time_format": shape}


def check_time_format(shape: str) -> None:
    """[FormattedDate.cpp]"""
    if not re.fullmatch(r"[rR]|[wWdDtT]*", shape):
        raise bad_request("can't parse entities: Invalid date format used")


def read_end_tag(out: Builder, start: int) -> int:
    if not out.opened:
        raise out.refusal("Unexpected end tag", start)
    found = re.compile(r"([^\s>]*+)\s*+>").match(out.source, start + 2)
    if not found:
        raise out.refusal("Unclosed end tag", start)
    if found[1].lower() not in ("", expected := out.opened[-1].mark):
        more = f', expected "</{expected}>", found "</{found[1].lower()}>"'
        raise out.refusal("Unmatched end tag", start, more)
    out.close()
    return found.end()


def merge_code_into_pre(entities: list[Json]) -> list[Json]:
    """Only a <code> that has the same range as a <pre> keeps its language."""
    blocks = {(e["offset"], e["length"]): e for e in entities if e["type"] == "pre"}
    for entity in entities:
        if entity["type"] == "code" and (language := entity.pop("language", None)):
            blocks.get((entity["offset"], entity["length"]), {}).update(language=language)
    return entities


def parse_markdown_v2(source: str) -> Formatted:
    out, position, line_begins = Builder(source), 0, True
    while position < len(source):
        token, start = match_at(MARKDOWN_TOKEN, source, position)[0], position
        top = out.opened[-1] if out.opened else None
        mark = top.mark if top else ""
        if mark == "`" and token == "```":
            token = "`"
        position += len(token)
        quoting = any(each.mark == ">" for each in out.opened)
        if token[0] == "\\" and len(token) == 2:
            out.write(token[1])
        elif token == mark and token not in ("[", "![", ">"):
            out.close()
            continue
        elif mark in ("`", "```") and token[0] != "`":
            out.write(token)
        elif token == "]" and mark in ("[", "!["):
            position = close_link(out, position)
            continue
        elif token in MARKS:
            out.open(token, start, type=MARKS[token])
            if token == "```":
                position = read_fence(out, position)
            continue
        elif token == ">" and line_begins:
            if not quoting:
                out.opened.append(Opened(">", out.length, start, 0, {"type": "blockquote"}))
            line_begins = False
            continue
        elif token in RESERVED:
            raise out.refusal(
                f"Character '{token}' is reserved and must be escaped with the preceding '\\'"
            )
        else:
            if token == "\n" and quoting and not source.startswith(">", position):
                close_quote(out, start, "\n")
            else:
                out.write(token)
        line_begins = token == "\n" or (line_begins and not token.strip("\r"))
    if any(each.mark == ">" for each in out.opened):
        close_quote(out, len(source), "")
    if out.opened:
        raise unclosed(out)
    return out.result()


def read_fence(out: Builder, position: int) -> int:
    """What follows an opening ```: perhaps a language, and a line break."""
    fence = match_at(FENCE, out.source, position)
    if fence[1]:
        out.opened[-1].entity["language"] = fence[1]
    return fence.end()


def unclosed(out: Builder) -> Refusal:
    top = out.opened[-1]
    kind = top.entity["type"]
    title = "PreCode" if "language" in top.entity else TITLES.get(kind, kind.title())
    return out.refusal(f"Can't find end of {title} entity", top.position)


def close_quote(out: Builder, end: int, line_break: str) -> None:
    """A lone || at the end of its last line makes it expandable."""
    if out.opened[-1].mark == "||" and out.opened[-1].position == end - 2:
        out.opened.pop()
        out.opened[-1].entity["type"] = "expandable_blockquote"
    if out.opened[-1].mark != ">":
        raise unclosed(out)
    out.write(line_break)
    out.close()


def close_link(out: Builder, position: int) -> int:
    url, is_emoji = "", out.opened[-1].mark == "!["
    if out.source.startswith("(", position):
        if not (found := LINK.match(out.source, position)):
            what = "a custom emoji URL" if is_emoji else "a URL"
            raise out.refusal(f"Can't find end of {what}", position + 1)
        url, position = re.sub(r"\\([\x01-\x7e])", r"\1", found[1]), found.end()
    if not is_emoji:
        out.close(url=url)
    elif emoji := re.fullmatch(r"tg://emoji\?id=(\d+)", url):
        out.close(custom_emoji_id=emoji[1])
    elif url.startswith("tg://time"):
        given = dict(parse_qsl(url.partition("?")[2]))
        out.close(**as_time(given.get("unix", ""), given.get("format", "")))
    else:
        raise out.refusal("Custom emoji entity must contain a tg://emoji URL")
    return position


def parse_markdown(source: str) -> Formatted:
    """The legacy mode: nothing nests, and a backslash works only outside an entity."""
    out, position = Builder(source), 0
    while found := re.compile(r"\\([_*`\[])|```|[_*`\[]").search(source, position):
        out.write(source[position : found.start()] + (found[1] or ""))
        position, mark = found.end(), found[0]
        if found[1]:
            continue
        out.open(mark, found.start(), type=MARKS[mark])
        if mark == "```":
            position = read_fence(out, position)
        if (end := source.find("]" if mark == "[" else mark, position)) < 0:
            raise out.refusal("Can't find end of the entity starting", found.start())
        out.write(source[position:end])
        position = end + len(mark)
        has_text = out.length > out.opened[-1].offset  # or else its address stays as text
        if (
            mark == "["
            and has_text
            and (link := re.compile(r"\(([^)]*+)\)?").match(source, position))
        ):
            out.opened[-1].entity["url"], position = link[1], link.end()
        out.close()
    out.write(source[position:])
    return out.result()
