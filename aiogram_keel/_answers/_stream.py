"""Cuts a text into messages while it grows. What more text cannot change is read only once."""

from collections.abc import Callable

from ._markdown import read_markdown, settle_markdown
from ._markup import read_html, settle_html
from ._splitting import MAX_TEXT, Part, cuts, length, split, within

NOTHING = Part("", [])
# For each markup: how to read all of a source, and how to read as much of it as is settled.
READERS: dict[str, tuple[Callable[[str], Part], Callable[[str], tuple[Part, str]]]] = {
    "html": (read_html, settle_html),
    "markdown": (read_markdown, settle_markdown),
    "": (lambda source: Part(source, []), lambda source: (Part(source, []), "")),
}


class Stream:
    def __init__(self, markup: str) -> None:
        self.read, self.settle = READERS[markup]
        self.done: list[Part] = []
        self.carried = NOTHING  # it is read, and not yet cut for good
        self.pieces: list[str] = []  # the source that follows that
        self.count = 0

    def add(self, piece: str) -> None:
        self.pieces.append(piece)
        self.count += bool(piece)

    def parts(self) -> list[Part]:
        source = "".join(self.pieces)
        if len(source) > MAX_TEXT:
            settled, source = self.settle(source)
            self.carry(joined(self.carried, settled))
        self.pieces = [source]
        return self.done + split(*joined(self.carried, self.read(source)))

    def carry(self, whole: Part) -> None:
        """A cut depends on no more than the next message's worth of text."""
        self.carried = whole
        for start, offset, part in cuts(*whole, MAX_TEXT):
            if len(whole.text) - start < 2 * MAX_TEXT:
                rest = whole.text[start:]
                self.carried = Part(rest, within(whole.entities, offset, length(rest)))
                return
            self.done += [part] * bool(part.text)


def joined(first: Part, second: Part) -> Part:
    size = length(first.text)
    moved = [e.model_copy(update={"offset": e.offset + size}) for e in second.entities]
    return Part(first.text + second.text, first.entities + moved)
