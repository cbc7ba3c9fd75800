"""The texts in locales/, one Fluent file a feature."""

from functools import cache
from pathlib import Path

from fluent.runtime import FluentBundle, FluentResource
from fluent.runtime.types import FluentInt

LOCALES = Path(__file__).parent.parent / "locales"


def plain(value: str | int) -> str | int:
    """A number still chooses plural forms, but prints as bare digits that can be copied."""
    return FluentInt(value, useGrouping=False) if isinstance(value, int) else value


class Translator:
    """Call it with a key and that text's variables. What a language lacks comes in English."""

    def __init__(self, language: str) -> None:
        # Isolation would put invisible marks around every name and id.
        self.bundle = FluentBundle([language], use_isolating=False)
        for folder in (language, "en"):
            for path in (LOCALES / folder).glob("*.ftl"):
                self.bundle.add_resource(FluentResource(path.read_text("utf-8-sig")))

    def __call__(self, key: str, /, **variables: str | int) -> str:
        pattern = self.bundle.get_message(key).value
        assert pattern, f"{key} has no text"
        text, errors = self.bundle.format_pattern(
            pattern, {name: plain(value) for name, value in variables.items()}
        )
        if errors:
            raise errors[0]
        return str(text)


def languages() -> list[str]:
    return sorted({path.parent.name for path in LOCALES.glob("*/*.ftl")})


@cache
def translators() -> dict[str, Translator]:
    return {language: Translator(language) for language in languages()}
