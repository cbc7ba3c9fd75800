"""Reads the Markdown that language models write. Lines and lists stay as they are.

markdown-it-py finds the blocks and the styles. Any line that it makes nothing of is shown as text.
"""

import re
from collections.abc import Callable, Iterator
from functools import lru_cache
from itertools import zip_longest
from typing import Any

from markdown_it import MarkdownIt, rules_block
from markdown_it.rules_block import StateBlock
from markdown_it.rules_inline import StateInline, emphasis, escape, strikethrough
from markdown_it.token import Token

from ._splitting import Part
from ._writer import Writer

STYLES = {"strong": "bold", "em": "italic", "s": "strikethrough", "a": "text_link"}
PYTHON_NAME = re.compile(r"__[A-Za-z][A-Za-z0-9_]*?__")
FENCE = re.compile(r"(?P<before>[-+*\d.) \t]*)(?P<marks>`{3,})(?P<info>[^`]*)")
CJK = "\u2e80"  # and all that follows it
WIDEST_COLUMN = 30  # a longer cell pads no other


def as_models_write(rule: Callable[[StateInline, bool], bool]) -> Any:
    """CommonMark's idea of a word fails where there are no spaces, and takes x**2 for bold."""

    def tokenize(state: StateInline, silent: bool) -> bool:
        source, start, count = state.src, state.pos, len(state.delimiters)
        if (
            source[start] == "_"
            and not silent
            and (name := PYTHON_NAME.match(source, start, start + 60))
        ):
            state.pending += name[0]
            state.pos = name.end()
            return True
        if not rule(state, silent):
            return False
        before, after = source[start - 1 : start] or " ", source[state.pos : state.pos + 1] or " "
        is_run, is_cjk = state.pos - start > 1, max(before, after) >= CJK
        is_inside = before.isalnum() or (before in ")]" and not after.isalpha())
        is_inside |= not is_run and (before in "/)]" or after in "./,)")  # as in COUNT(*) or *.py
        is_in_a_url = "://" in source[max(start - 300, 0) : start].rpartition(" ")[2]
        for each in state.delimiters[count:]:
            if source[start] != "_":
                each.open = (each.open or is_run or is_cjk) and (is_cjk or not is_inside)
                each.close = (each.close or is_run or is_cjk) and not before.isspace()
            each.open &= not (after.isspace() or (is_in_a_url and source[start] == "_"))
        return True

    return tokenize


def escape_only_marks(state: StateInline, silent: bool) -> bool:
    """The backslashes of a path, a regex or a formula stay."""
    mark, start = state.src[state.pos + 1 : state.pos + 2], state.src[: min(state.pos, 10)]
    is_a_mark = mark in set("*_`~#>|[]") or (mark == "." and start.isdigit())
    return is_a_mark and escape(state, silent)


def unless_it_begins(pattern: str, rule: Callable[[StateBlock, int, int, bool], bool]) -> Any:
    def read(state: StateBlock, line: int, end: int, silent: bool) -> bool:
        is_text = re.compile(pattern).match(state.src, state.bMarks[line] + state.tShift[line])
        return not is_text and rule(state, line, end, silent)

    return read


class Parser(MarkdownIt):
    def validateLink(self, url: str) -> bool:
        """Anything else, such as items[0](x), is text."""
        return bool(re.match(r"(?i)(https?|tg)://", url))

    def normalizeLink(self, url: str) -> str:
        return url

    def normalizeLinkText(self, link: str) -> str:
        return link


# An indented line is no code, a line of dashes makes no heading, and HTML is text.
blocks = Parser("js-default").disable(["code", "lheading", "reference", "hr", "inline"])
INTERRUPTS: Any = {"alt": ["paragraph", "blockquote", "list"]}
blocks.block.ruler.at("fence", unless_it_begins("~", rules_block.fence), INTERRUPTS)
blocks.block.ruler.at(
    "blockquote", unless_it_begins(r">(>>|[=\d])", rules_block.blockquote), INTERRUPTS
)
styles = Parser("js-default", {"maxNesting": 6})
styles.inline.ruler.at("escape", escape_only_marks)
styles.inline.ruler.at("emphasis", as_models_write(emphasis.tokenize))
styles.inline.ruler.at("strikethrough", as_models_write(strikethrough.tokenize))


class Reader(Writer):
    def __init__(self, lines: list[str]) -> None:
        super().__init__()
        self.lines, self.done = lines, 0  # how many of them are written
        self.depth = self.quote_start = 0  # of quotes

    def read(self) -> Part:
        opened: list[Token] = []
        for token in blocks.parse("\n".join(self.lines)):
            if token.nesting < 0:
                token = opened.pop()
                if token.tag == "blockquote" and token.map:
                    self.copy_up_to(token.map[1])
                    self.depth -= 1
                    if not self.depth:  # Telegram has no quote inside a quote
                        self.mark("blockquote", min(self.quote_start, self.size))
                continue
            if token.map and token.map[0] >= self.done:
                self.begin(token, token.map[0], token.map[1], opened[-1].type if opened else "")
            opened += [token] * token.nesting
        self.copy_up_to(len(self.lines))
        return self.result()

    def begin(self, token: Token, first: int, end: int, parent: str) -> None:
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
        elif token.type == "table_open":  # it ends at a line that is no row
            self.done = next((n for n in range(first + 2, end) if "|" not in self.lines[n]), end)
            self.write_table([self.unquoted(each) for each in self.lines[first : self.done]])
        elif parent == "heading_open":
            self.write(self.unquoted(line[: line.find("#")]))
            start = self.size
            write_styled(self, token.content)
            self.mark("bold", start)
        else:  # no style spans two lines, and the marks of lists are no styles
            for number in range(first, end):
                self.write("\n" * (number > first))
                write_styled(self, self.unquoted(self.lines[number]))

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
        language, _, title = token.info.strip().partition(" ")
        self.write(f"{title}\n" if title and "=" not in title else "")
        start = self.size
        self.write(token.content.removesuffix("\n"))
        self.mark("pre", start, language=language[:40] or None)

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


@lru_cache(10_000)
def plain_cell(source: str) -> str:
    """A monospace block can hold no link, so the address goes beside it."""
    write_styled(writer := Writer(), source.strip().replace("\\|", "|"))
    text, entities = writer.result()
    return text + "".join(f" ({e.url})" for e in entities if e.url and e.url not in text)


def write_styled(writer: Writer, line: str) -> None:
    write_inline(writer, styles.parseInline(line)[0].children or [])


def write_inline(writer: Writer, tokens: list[Token]) -> None:
    opened: list[tuple[int, Any]] = []
    for token in tokens:
        if token.nesting > 0 or token.tag == "img":
            opened.append((writer.size, token.attrGet("href") or token.attrGet("src")))
        if token.tag == "img":
            write_inline(writer, token.children or [])
        elif not token.nesting:
            start = writer.size
            writer.write(token.content)
            if token.tag == "code":
                writer.mark("code", start)
        if token.nesting < 0 or token.tag == "img":
            start, url = opened.pop()
            writer.write(url if url and start == writer.size else "")
            writer.mark(STYLES.get(token.tag, "text_link"), start, url=url)


def lines_of(source: str) -> list[str]:
    """A last \\r may be half of a line's end."""
    return re.split(r"\r?\n|\r(?!\Z)", source)


def with_fences_flush(lines: list[str]) -> Iterator[str]:
    """Models indent a fence and its code as they please."""
    opening, indent = "", 0
    for line in lines:
        is_closing = opening and line.strip().startswith(opening) and not line.strip(" \t`")
        if not opening and (fence := FENCE.fullmatch(line)):
            opening, indent = fence["marks"], 0 if fence["before"].strip() else len(fence["before"])
        yield line[min(indent, len(line) - len(line.lstrip(" \t"))) :] if opening else line
        opening = "" if is_closing else opening


def read_markdown(source: str) -> Part:
    return Reader(list(with_fences_flush(lines_of(source.removesuffix("\r"))))).read()


def settle_markdown(source: str) -> tuple[Part, str]:
    """The lines that no more text can change, and the source of the rest."""
    flush, starts = list(with_fences_flush(lines := lines_of(source))), [0]
    for token in blocks.parse("\n".join(flush)):
        if token.map and token.level == int(token.type == "list_item_open"):
            rest = range(*token.map) if token.type == "paragraph_open" else ()
            starts += [token.map[0], *(n for n in rest if re.match(r"[^\W\d]|\*\S", flush[n]))]
    if not (line := max(each for each in starts if each < max(len(lines) - 3, 1))):
        return Part("", []), source
    text, entities = Reader(flush[:line]).read()
    return Part(f"{text}\n", entities), "\n".join(lines[line:])
