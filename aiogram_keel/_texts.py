"""The texts in the project's locales, and behind those the library's own, in English."""

import html
import re
import sys
import unicodedata
from collections.abc import Sequence
from functools import cache, lru_cache
from itertools import product
from pathlib import Path

from fluent.runtime import FluentBundle, FluentResource, resolver
from fluent.runtime.types import FluentInt
from fluent.syntax import ast, parse

from ._project import LIBRARY, Project, get_logger, project

LOCALES: Path | None = None  # in place of the project's
# Fluent refuses a part of over 2,500 characters, in case its files are hostile. A user's is longer.
resolver.MAX_PART_LENGTH = sys.maxsize
_REORDERING = {"R", "AL", "AN", "LRE", "RLE", "LRO", "RLO", "PDF", "LRI", "RLI", "FSI", "PDI"}


def plain(value: str | int) -> str | int:
    """A number still chooses plural forms, but prints as bare digits that can be copied."""
    return FluentInt(value, useGrouping=False) if isinstance(value, int) else value


class Markup(str):
    """A variable that is already HTML, such as `user.mention_html()`. It is not escaped."""


def _isolate(text: str) -> str:
    """Keep right-to-left text from reordering its neighbours. Any other is left as it is."""
    if text.isascii() or _REORDERING.isdisjoint(map(unicodedata.bidirectional, text)):
        return text
    return re.sub(r"[^\n\r\x1c-\x1e\x85\u2029]+", _isolate_paragraph, text)


def _isolate_paragraph(match: re.Match[str]) -> str:
    """The text may open or close isolates of its own, and must not get out of this one."""
    depth = lowest = 0
    for letter in match[0]:
        depth += (letter in "\u2066\u2067\u2068") - (letter == "\u2069")
        lowest = min(lowest, depth)
    return "\u2068" * (1 - lowest) + match[0] + "\u2069" * (1 - lowest + depth)


@cache
def _find_mistakes(name: str, source: str) -> dict[str, str]:
    """By the key of the text that each has spoilt. Each is logged once."""
    mistakes: dict[str, str] = {}
    for entry in parse(source).body:
        if isinstance(entry, ast.Junk) and (note := entry.annotations[0]).span:
            line = source.count("\n", 0, min(note.span.start, len(source.rstrip()))) + 1
            mistake = f"{name}:{line} has a syntax error: {note.message}"
            mistakes |= dict.fromkeys(re.findall(r"(?m)^[\w-]+", entry.content or ""), mistake)
            get_logger("config.texts").warning("%s", mistake)
    return mistakes


class Translator:
    """Call it with a key and that text's variables. What a language lacks comes in English.

    With PARSE_MODE=HTML, a text is HTML and its variables are escaped, so they show as typed.
    """

    def __init__(self, language: str, *, parse_mode: str | None = None) -> None:
        self.language, self.parse_mode, self.escapes = language, parse_mode, parse_mode == "HTML"
        folders = [language, find_language(tag_of(language).partition("-")[0]) or "en", "en"]
        # Isolation would put invisible marks around every name and id.
        self.bundle = FluentBundle([language, *folders[1:]], use_isolating=False)
        self._mistakes: dict[str, str] = {}
        self._fixed: dict[str, str] = {}  # the texts with no variables, once they are formatted
        for locales, folder in product(locale_folders(), dict.fromkeys(folders)):
            for path in (locales / folder).glob("*.ftl"):
                source = path.read_text("utf-8-sig")
                self.bundle.add_resource(resource := FluentResource(source))
                if any(isinstance(entry, ast.Junk) for entry in resource.body):
                    self._mistakes |= _find_mistakes(f"locales/{folder}/{path.name}", source)

    def in_language(self, tag: str | None) -> "Translator":
        """The same for a tag such as pt-br. It stays as it is if no folder fits that."""
        known = translators(self.parse_mode)
        return known.get(_folder_for(tag or "", tuple(known)) or "", self)

    def __contains__(self, key: str) -> bool:
        return bool(self.bundle.has_message(key))

    def __call__(self, key: str, /, **variables: str | int) -> str:
        for name, value in variables.items() if self.escapes else ():
            if isinstance(value, str) and not isinstance(value, Markup):
                variables[name] = html.escape(value)
        return self.unescaped(key, **variables)

    def unescaped(self, key: str, /, **variables: str | int) -> str:
        """For a button's label or an alert, which Telegram never reads as HTML."""
        if key in self._fixed and not variables:
            return self._fixed[key]
        if key not in self or not (pattern := self.bundle.get_message(key).value):
            missing = f"No file under locales/en/ has the text {key}"
            raise LookupError(self._mistakes.get(key, missing))
        arguments = {
            name: _isolate(value) if isinstance(value, str) else plain(value)
            for name, value in variables.items()
        }
        text, errors = self.bundle.format_pattern(pattern, arguments)
        if errors:
            raise errors[0]
        return str(text) if variables else self._fixed.setdefault(key, str(text))


def locale_folders() -> list[Path]:
    return [each for each in (LOCALES or project().locales, LIBRARY / "_locales") if each]


def languages() -> list[str]:
    return sorted({path.parent.name for each in locale_folders() for path in each.glob("*/*.ftl")})


def tag_of(name: str) -> str:
    return name.lower().replace("_", "-")


def find_language(tag: str, folders: Sequence[str] = ()) -> str | None:
    """The folder for the whole tag, or else for its first parts."""
    named, parts = {tag_of(each): each for each in folders or languages()}, tag_of(tag).split("-")
    starts = ("-".join(parts[:count]) for count in range(len(parts), 0, -1))
    return next((named[start] for start in starts if start in named), None)


_folder_for = lru_cache(256)(find_language)  # each update asks


def translators(parse_mode: str | None = None) -> dict[str, Translator]:
    """One for each language. They are made once for a project."""
    return load_translators(project(), parse_mode)


@cache
def load_translators(_project: Project, parse_mode: str | None) -> dict[str, Translator]:
    return {language: Translator(language, parse_mode=parse_mode) for language in languages()}
