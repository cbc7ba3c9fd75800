"""For assertions about answers that vary."""

import re
from collections import Counter
from types import EllipsisType
from typing import Any


class Like:
    """Equal to any text with these pieces, as in `Like("Your code is ", ..., ".")`."""

    def __init__(self, *pieces: str | EllipsisType) -> None:
        self.pieces = pieces

    def __eq__(self, text: object) -> bool:
        shapes = (re.escape(each) if isinstance(each, str) else ".*?" for each in self.pieces)
        return isinstance(text, str) and bool(re.fullmatch("".join(shapes), text, re.DOTALL))

    def __repr__(self) -> str:
        return f"Like({', '.join(repr(each).replace('Ellipsis', '...') for each in self.pieces)})"


class AnyOrder:
    """Equal to a list of these items, however they are shuffled."""

    def __init__(self, *items: Any) -> None:
        self.items = items

    def __eq__(self, items: object) -> bool:
        return isinstance(items, list) and Counter(map(repr, items)) == Counter(
            map(repr, self.items)
        )

    def __repr__(self) -> str:
        return f"AnyOrder({', '.join(map(repr, self.items))})"
