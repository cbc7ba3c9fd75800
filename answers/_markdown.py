"""Reads the Markdown that language models write. Lines and lists stay as they are.

markdown-it-py finds the blocks and the styles. Any line that it makes nothing of is shown as text.
"""

import re
from collections.abc import Callable
from itertools import zip_longest
from typing import Any

from markdown_it import MarkdownIt
from markdown_it.rules_inline import StateInline, emphasis, strikethrough
from markdown_it.token import Token

from answers._splitting import Part
from answers._writer import Writer

STYLES = {"strong": "bold", "em": "italic", "s": "strikethrough", "a": "text_link"}
PYTHONS_NAMES = {name for kind in (int, list, type, BaseException) for name in dir(kind)}
PYTHONS_NAMES |= {f"__{name}__" for name in ("main", "file", "all", "future", "pycache", "slots")}
PYTHONS_NAMES |= {f"__{name}__" for name in ("enter", "exit", "next", "getattr", "tablename")}
DUNDER = re.compile(r"__\w+?__(\.py|\()?")
WIDEST_COLUMN = 30  # a longer cell pads no other


def as_models_write(rule: Callable[[StateInline, bool], bool]) -> Any:
    """CommonMark's idea of a word fails where there are no spaces, and takes x**2 for bold."""

    def tokenize(state: StateInline, silent: bool) -> bool:
        start, count = state.pos, len(state.delimiters)
        name = DUNDER.match(state.src, start, start + 40) if state.src[start] == "_" else None
        if name and not silent and (name[1] or name[0] in PYTHONS_NAMES):
            state.pending += name[0]
            state.pos = name.end()
            return True
        if not rule(state, silent):
            return False
        before, after = state.src[start - 1 : start] or " ", state.src[state.pos :][:1] or " "
        is_loose = state.pos - start > 1 or max(before, after) >= "\u2e80"
        is_arithmetic = re.match(r"[A-Za-z0-9)\]]", before) and after.isascii()
        for each in state.delimiters[count:] if state.src[start] != "_" else ():
            each.open = (each.open or is_loose) and not (after.isspace() or is_arithmetic)
            each.close = (each.close or is_loose) and not before.isspace()
        return True

    return tokenize


class Parser(MarkdownIt):
    def validateLink(self, url: str) -> bool:
        """Anything else, such as items[0](x), is text."""
        return bool(re.match(r"(?i)(https?|tg)://", url))

    def normalizeLink(self, url: str) -> str:
        return url

    def normalizeLinkText(self, link: str) -> str:
        return link


# An indented line is no code, a line of dashes makes no heading, and HTML is text.
parser = Parser("js-default").disable(["code", "lheading", "reference", "hr"])
parser.inline.ruler.at("emphasis", as_models_write(emphasis.tokenize))
parser.inline.ruler.at("strikethrough", as_models_write(strikethrough.tokenize))


class Reader(Writer):
    def __init__(self, source: str) -> None:
        super().__init__()
        self.lines, self.done = source.split("\n"), 0  # how many of them are written
        self.depth = self.quote_start = 0  # of quotes

    def read(self, tokens: list[Token]) -> Part:
        opened: list[Token] = []
        for token in tokens:
            if token.nesting < 0:
                token = opened.pop()
                if token.tag == "blockquote" and token.map:
                    self.copy_up_to(token.map[1])
                    self.depth -= 1
                    if not self.depth:  # Telegram has no quote inside a quote
                        self.mark("blockquote", min(self.quote_start, self.size))
                continue
            if token.map and token.map[0] >= self.done:
                is_heading = bool(opened and opened[-1].type == "heading_open")
                self.begin(token, token.map[0], token.map[1], is_heading)
            opened += [token] * token.nesting
        self.copy_up_to(len(self.lines))
        return self.result()

    def begin(self, token: Token, first: int, end: int, is_heading: bool) -> None:
        self.copy_up_to(first)
        if token.tag == "blockquote":
            self.quote_start = self.quote_start if self.depth else self.size + bool(first)
            self.depth += 1
        if token.type not in ("inline", "fence", "table_open"):
            return
        line, self.done = self.lines[first], end
        self.write("\n" * bool(first))
        if token.type == "fence":
            self.write_fence(token, self.unquoted(line[: line.find(token.markup)]))
        elif token.type == "table_open":
            self.write_table([self.unquoted(each) for each in self.lines[first:end]])
        else:
            words = token.content.partition("\n")[0].strip()
            place = line.find("#") if is_heading else line.rfind(words)
            self.write(self.unquoted(line[: max(place, 0)]))
            start = self.size
            rest = (re.sub(r"[^\s>].*", "", each) for each in self.lines[first + 1 : end])
            write_inline(self, token.children or [], map(self.unquoted, rest))
            if is_heading:
                self.mark("bold", start)

    def unquoted(self, start: str) -> str:
        """Only among the marks that begin a line."""
        for _ in range(self.depth):
            start = re.sub(r"^([-+*\d.)\s]*)> ?", r"\1", start)
        return start

    def copy_up_to(self, end: int) -> None:
        for number in range(self.done, end):
            self.write("\n" * bool(number) + self.unquoted(self.lines[number]))
        self.done = max(self.done, end)

    def write_fence(self, token: Token, list_mark: str) -> None:
        self.write(list_mark if list_mark.strip() else "")
        start, language = self.size, re.match(r"\s*([\w+#-]{1,40})", token.info)
        self.write(token.content.removesuffix("\n"))
        self.mark("pre", start, language=language and language[1])

    def write_table(self, lines: list[str]) -> None:
        """From its lines, as the parser leaves out a cell that has no heading."""
        cells = (re.split(r"(?<!\\)\|", re.sub(r"^\||(?<!\\)\|$", "", x.strip())) for x in lines)
        head, _dashes, *body = ([plain_cell(cell) for cell in row] for row in cells)
        columns = zip_longest(head, *body, fillvalue="")
        widths = [min(max(map(len, column)), WIDEST_COLUMN) for column in columns]
        rows = [head, ["-" * width for width in widths], *body]
        start = self.size
        self.write("\n".join(" | ".join(map(str.ljust, row, widths)).rstrip() for row in rows))
        self.mark("pre", start)


def plain_cell(source: str) -> str:
    """A monospace block can hold no link, so the address goes beside it."""
    (inline,) = parser.parseInline(source.strip().replace("\\|", "|"))
    write_inline(writer := Writer(), inline.children or [], iter(()))
    text, entities = writer.result()
    return text + "".join(f" ({e.url})" for e in entities if e.url and e.url not in text)


def write_inline(writer: Writer, tokens: list[Token], indents: Any) -> None:
    opened: list[tuple[int, Any]] = []
    for token in tokens:
        if token.nesting > 0 or token.tag == "img":
            opened.append((writer.size, token.attrGet("href") or token.attrGet("src")))
        if token.tag == "br":
            writer.write("\n" + next(indents, ""))
        elif token.tag == "img":
            write_inline(writer, token.children or [], indents)
        elif not token.nesting:
            start = writer.size
            writer.write(token.content)
            if token.tag == "code":
                writer.mark("code", start)
        if token.nesting < 0 or token.tag == "img":
            start, url = opened.pop()
            writer.write(url if url and start == writer.size else "")
            writer.mark(STYLES.get(token.tag, "text_link"), start, url=url)


def with_plain_line_ends(source: str) -> str:
    """A last \\r may be half of a line's end."""
    return re.sub(r"\r\n|\r(?!\Z)", "\n", source)


def read_markdown(source: str) -> Part:
    source = with_plain_line_ends(source).removesuffix("\r")
    return Reader(source).read(parser.parse(source))


def settle_markdown(source: str) -> tuple[Part, str]:
    """The blocks that no more text can change, and the source of the rest."""
    lines = (source := with_plain_line_ends(source)).split("\n")
    tokens = parser.parse(source)
    starts = [(n, each.map[0]) for n, each in enumerate(tokens) if each.map and not each.level]
    if len(starts) < 3:
        return Part("", []), source
    place, line = starts[-2]
    text, entities = Reader("\n".join(lines[:line])).read(tokens[:place])
    return Part(f"{text}\n", entities), "\n".join(lines[line:])
