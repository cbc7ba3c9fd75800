"""HTML and Markdown become text and entities, or a refusal."""

import sys

import pytest
from aiogram.types import MessageEntity
from aiogram.utils.text_decorations import html_decoration, markdown_decoration
from hypothesis import given, settings
from hypothesis import strategies as st

from aiogram_keel._playground.conversation import Shown
from aiogram_keel._playground.simulator._refusals import utf16_length
from aiogram_keel._playground.simulator._text import (
    PARSERS,
    find_entities,
    read_text,
    text_fields,
    tidy,
    with_found,
)
from aiogram_keel.testing import Refusal


def shown(text, mode):
    message = Shown(text_fields({"text": text, "parse_mode": mode}))
    return message.text, message.entities


@pytest.mark.parametrize(
    ("mode", "source", "text", "entities"),
    [
        (
            "HTML",
            " 😀<B>a<i>b</i></b> &lt;&nbsp;&#65; ",
            "😀ab <&nbsp;A",
            [("bold", "ab"), ("italic", "b")],
        ),
        (
            "HTML",
            '<a href="https://a.org">#x</a> <a href="nowhere">y</a>',
            "#x y",
            [("text_link", "#x")],
        ),
        ("HTML", '<pre><code class="language-py">/a</code></pre>', "/a", [("pre", "/a")]),
        ("HTML", "a\r\n<blockquote expandable>b</>", "a\nb", [("expandable_blockquote", "b")]),
        (
            "MarkdownV2",
            r"*a _b_* ||c\.|| `d.*`",
            "a b c. d.*",
            [("bold", "a b"), ("italic", "b"), ("spoiler", "c."), ("code", "d.*")],
        ),
        (
            "MarkdownV2",
            "__u__ [l](tg://user?id=5)",
            "u l",
            [("underline", "u"), ("text_mention", "l")],
        ),
        (
            "MarkdownV2",
            ">a\n>b||\nc ```py\nd```",
            "a\nb\nc d",
            [("expandable_blockquote", "a\nb\n"), ("pre", "d")],
        ),
        ("Markdown", r"*a_b* \_ [l](a.org).", "a_b _ l.", [("bold", "a_b"), ("text_link", "l")]),
    ],
)
def test_what_is_shown(mode, source, text, entities):
    assert shown(source, mode) == (text, entities)


@pytest.mark.parametrize(
    ("mode", "source", "words"),
    [
        ("HTML", "я <3 you", 'Unsupported start tag "3" at byte offset 3'),
        ("HTML", "a<br>b", 'Unsupported start tag "br"'),
        ("HTML", "<b><i>a</b></i>", 'expected "</i>", found "</b>"'),
        ("HTML", "<b>a", 'end tag corresponding to start tag "b"'),
        ("HTML", "<span>a</span>", "must have class"),
        ("HTML", "<b></b>", "text must be non-empty"),
        ("MarkdownV2", "Hi!", "Character '!' is reserved"),
        ("MarkdownV2", "a *b", "end of Bold entity at byte offset 2"),
        ("Markdown", "snake_case", "end of the entity starting at byte offset 5"),
        ("RTF", "a", "unsupported parse_mode"),
    ],
)
def test_what_is_refused(mode, source, words):
    with pytest.raises(Refusal) as refusal:
        shown(source, mode)
    assert words in refusal.value.description


def test_what_telegram_marks_in_plain_text():
    text = "😀 /go@my_bot /var/log #tag #1 a@b.org (see https://a.org/x?y=1), a.txt t.me/a @carol"
    text += " main.py 1.2.3.4 1.2.3.400 $USD $5 @gif @bob"
    assert Shown({"text": text, "entities": find_entities(text)}).entities == [
        ("bot_command", "/go@my_bot"),
        ("hashtag", "#tag"),
        ("email", "a@b.org"),
        ("url", "https://a.org/x?y=1"),
        ("url", "t.me/a"),
        ("mention", "@carol"),
        *(("url", "main.py"), ("url", "1.2.3.4"), ("cashtag", "$USD"), ("mention", "@gif")),
    ]


BITS = [
    "<b>",
    "</b>",
    "<a href='a.org'>",
    "</a>",
    "<pre>",
    "</pre>",
    "<code>",
    "</>",
    "&amp;",
    "&#",
]
BITS += [*"*_~`[]()<>\\|! \n\r😀я", "__", "||", "```", "](a.org)", "@carol", "#tag", "a.org"]
SOURCES = st.lists(st.sampled_from(BITS) | st.text(max_size=3), max_size=12).map("".join)


@settings(max_examples=400)
@given(SOURCES, st.sampled_from(list(PARSERS)), st.sampled_from(["text", "caption"]))
def test_any_input_gives_entities_within_its_text_or_a_refusal(source, mode, name):
    try:
        text, entities = read_text({name: source, "parse_mode": mode}, name)
    except Refusal as refusal:
        assert refusal.code == 400
    else:
        for each in entities:
            assert 0 <= each["offset"] < each["offset"] + each["length"] <= utf16_length(text)


@given(
    st.text(st.sampled_from("ab<>&*_[]()`\\.!😀"), min_size=1),
    st.sampled_from(["bold", "code", "spoiler"]),
)
def test_what_aiogram_writes_reads_back(text, kind):
    entity = MessageEntity(type=kind, offset=0, length=utf16_length(text))
    for mode, writer in (("HTML", html_decoration), ("MarkdownV2", markdown_decoration)):
        got, entities = shown(writer.unparse(text, [entity]), mode)
        assert (got, entities[0]) == (text, (kind, text))


def steps_to_read(source, mode):
    """Calls made, which stands for time and is the same on every machine."""
    steps = 0

    def count(*_):
        nonlocal steps
        steps += 1

    sys.setprofile(count)
    try:
        with_found(*tidy(*PARSERS[mode](source)))
    except Refusal:
        pass
    finally:
        sys.setprofile(None)
    return steps


@settings(max_examples=60)
@given(SOURCES, SOURCES, st.sampled_from(list(PARSERS)))
def test_the_work_grows_no_faster_than_the_length(opening, closing, mode):
    short, long = (steps_to_read(opening * n + closing * n, mode) for n in (20, 160))
    assert long <= 12 * short + 500
