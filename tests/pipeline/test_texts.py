import re
import shutil
from functools import cache

import pytest
from fluent.runtime import FluentResource
from fluent.syntax import ast, parse

from aiogram_keel import Translator, _texts
from aiogram_keel._texts import languages
from config import ROOT
from tests.helpers import ru, tr


def variables_by_key(path):
    found, source = {}, path.read_text("utf-8-sig")
    for entry in parse(source).body:
        assert not isinstance(entry, ast.Junk), f"{path}: {entry.content}"
        if isinstance(entry, ast.Message):
            assert entry.id.name not in found
            text = source[entry.span.start : entry.span.end]
            found[entry.id.name] = set(re.findall(r"\$\w+", text))
    return found


@pytest.mark.parametrize("language", sorted(set(languages()) - {"en"}))
def test_a_translation_has_the_same_keys_and_variables_as_the_english_file(language):
    """A file that has no translation is fine: its texts come in English."""
    for path in (ROOT / "locales" / language).glob("*.ftl"):
        assert variables_by_key(path) == variables_by_key(ROOT / "locales" / "en" / path.name)


@pytest.mark.parametrize(("parse_mode", "shown"), [(None, '"'), ("HTML", "&quot;")])
def test_any_messages_text_fits(parse_mode, shown):
    tr = Translator("en", parse_mode=parse_mode)
    source = "test = { $n ->\n [one] One: { $words }\n *[other] Many\n } (" + "a" * 3000 + ")"
    tr.bundle.add_resource(FluentResource(source))
    assert tr("test", n=1, words='"' * 4096) == f"One: {shown * 4096} ({'a' * 3000})"


def test_a_text_is_remembered_only_without_its_variables():
    texts = Translator("en")
    texts.bundle.add_resource(FluentResource("some = { $count ->\n[one] one\n*[other] many\n}"))
    assert [texts("some", count=count) for count in (1, 2, 1)] == ["one", "many", "one"]
    for _ in range(2):
        with pytest.raises(ValueError, match="count"):
            texts("some")
    assert texts("apology") == texts("apology") != ru("apology")


@pytest.mark.needs("start")
def test_numbers_are_plain_digits():
    assert tr("your-id", id=-1001234567890) == "Your id: -1001234567890"
    assert ru("your-id", id=2**63 - 1) == "Ваш id: 9223372036854775807"


@pytest.mark.needs("start")
@pytest.mark.parametrize("folder", ["pt_BR", "pt-br"])
async def test_a_regional_folder_comes_before_its_language(monkeypatch, start, tmp_path, folder):
    locales = shutil.copytree(ROOT / "locales", tmp_path / "locales")
    texts = {"pt": "help-title = Portugal\nyour-id = pt { $id }", folder: "help-title = Brasil"}
    for name, source in (texts | {"zh-hans": "help-title = 帮助"}).items():
        (locales / name).mkdir()
        (locales / name / "start.ftl").write_text(source, "utf-8")
    monkeypatch.setattr(_texts, "LOCALES", locales)
    monkeypatch.setattr(_texts, "load_translators", cache(_texts.load_translators.__wrapped__))
    world, seen = await start(default_language="ZH_hans"), {}
    for world.bob.language in ("pt-br", "pt-PT", "zh-hans", "de"):
        lines = (await world.bob.send("/help")).text.splitlines()
        seen[world.bob.language] = lines[0], lines[-1][:2]
    assert list(seen.values()) == [("Brasil", "pt"), ("Portugal", "pt"), *[("帮助", "Yo")] * 2]
    assert not any(call.refusal for call in world.telegram.made("setMyCommands"))
    assert {code for _, code in world.telegram.menus} >= {"pt", "zh"}
