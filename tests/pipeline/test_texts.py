import re

import pytest
from fluent.syntax import ast, parse

from config.texts import LOCALES, languages
from tests.helpers import ru, tr


def variables_by_key(language):
    found = {}
    for path in (LOCALES / language).glob("*.ftl"):
        source = path.read_text("utf-8-sig")
        for entry in parse(source).body:
            assert not isinstance(entry, ast.Junk), f"{path}: {entry.content}"
            if isinstance(entry, ast.Message):
                assert entry.id.name not in found
                found[entry.id.name] = set(
                    re.findall(r"\$\w+", source[entry.span.start : entry.span.end])
                )
    return found


@pytest.mark.parametrize("language", sorted(set(languages()) - {"en"}))
def test_every_language_has_the_same_keys_and_variables(language):
    assert variables_by_key(language) == variables_by_key("en")


@pytest.mark.needs("start")
def test_numbers_are_plain_digits():
    assert tr("your-id", id=-1001234567890) == "Your id: -1001234567890"
    assert ru("your-id", id=2**63 - 1) == "Ваш id: 9223372036854775807"


@pytest.mark.needs("checkin")
def test_plural_forms():
    endings = [ru("checkin-thanks", streak=days).split(": ")[1] for days in (1, 3, 11, 1001)]
    assert endings == ["1 день.", "3 дня.", "11 дней.", "1001 день."]
