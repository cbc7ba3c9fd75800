"""What `answer_long` makes of markup, and that no content loses a word."""

import re
from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from aiogram_keel import answer_long, split
from aiogram_keel._answers._splitting import length
from aiogram_keel._answers._stream import READERS, Stream
from tests.helpers import for_any, router_for


def read(markup, source):
    text, entities = READERS[markup][0](source)
    return text, [(each.type, each.extract_from(text)) for each in entities]


@pytest.mark.parametrize(
    "source",
    [
        *("x**2 + y**2", "(a+b)**2 + (c)**2", "2 * 3 * 4", "2*3*4", "snake_case_name", "a__b__c"),
        *("__init__ and __main__", "__about__.py", "*args, **kwargs", "items[0](x)", "**unfini"),
        *("- a\n  - b\n\n\n* c", "1. a\n7. b\n   more", "1990.", "    indented", "a\n---\nb"),
        *("https://e.org/_a_/x", "https://e.org/src/__tests__/x.js", "COUNT(*), COUNT(*)", "π*r*r"),
        *("src/*.py and tests/*.py", "/* a */ and /* b */", "длина*ширина*высота", "__version__"),
        *(r"C:\me\.ssh \\server \d+\.\d+ \( x \)", ">>> print(1)\n1", ">5 items", "~~~ Hi ~~~\na"),
        "\u3000\u3000中文\n\u3000\u3000第二",
        *("<b>a</b>", "[1]: https://e.org", "#tag", "~5 or ~6", "a | b"),
    ],
)
def test_what_is_no_markup_stays_as_written(source):
    assert read("markdown", source) == (source, [])


@pytest.mark.parametrize(
    ("source", "text", "marked"),
    [
        ("是**好**的", "是好的", [("bold", "好")]),
        ("**你好。**然后", "你好。然后", [("bold", "你好。")]),
        ("これは**「良い」**です", "これは「良い」です", [("bold", "「良い」")]),
        ("**Note:**text", "Note:text", [("bold", "Note:")]),
        ("``a`b``", "a`b", [("code", "a`b")]),
        ("*a* _b_ ~~c~~", "a b c", [("italic", "a"), ("italic", "b"), ("strikethrough", "c")]),
        (r"\*a\* \_", "*a* _", []),
        ("### **Title**\n***a***", "Title\na", [("bold", "Title"), ("bold", "a"), ("italic", "a")]),
        ("a\n> b\n> > c\n>\n> - d\n\ne", "a\nb\nc\n\n- d\n\ne", [("blockquote", "b\nc\n\n- d")]),
        ("1. **a**\n   ```\n   b\n   ```", "1. a\nb", [("bold", "a"), ("pre", "b")]),
        ("[a](https://e.org/a_(b)) [c](http://localhost)", "a c", [("text_link", "a")]),
        ("![](https://e.org/a.png)", "https://e.org/a.png", [("text_link", "https://e.org/a.png")]),
        ("Do:\n    ```py\n    a\n      b\n    ```", "Do:\na\n  b", [("pre", "a\n  b")]),
        ("1. a\n   ```\nb\n   ```\n2. **c**", "1. a\nb\n2. c", [("pre", "b"), ("bold", "c")]),
        ("1)**a** [1]**b**", "1)a [1]b", [("bold", "a"), ("bold", "b")]),
        ("|a|\n|-|\n**b** c\nd|e", "a\n-\nb c\nd|e", [("pre", "a\n-"), ("bold", "b")]),
        ("```text A title\nb\n```", "A title\nb", [("pre", "b")]),
        ("* *a*\n* b", "* a\n* b", [("italic", "a")]),
        ("```\n```\nafter", "\nafter", []),
        ("````py title=a\r\n```\r\n````\r\nafter", "```\nafter", [("pre", "```")]),
        ("```py\nunfinished", "unfinished", [("pre", "unfinished")]),
        (
            "|a|bb|\n|-|-|\n|**ccc**|d|e|",
            table := "a   | bb\n--- | -- | -\nccc | d  | e",
            [("pre", table)],
        ),
    ],
)
def test_markdown(source, text, marked):
    assert read("markdown", source) == (text, marked)


@pytest.mark.parametrize(
    ("source", "text", "kinds"),
    [
        ("?a&copy=2&amp;<br/></Bob><span>x</span>", "?a&copy=2&<br/></Bob><span>x</span>", []),
        ('<B>a<a href="https://e.org/?a>b">b</b><i>c', "abc", ["text_link", "bold", "italic"]),
        ("If x<a holds and y>0", "If x<a holds and y>0", []),
        ('<tg-emoji>👍</tg-emoji><tg-time unix="soon">now</tg-time>', "👍now", []),
        (
            '<tg-time unix="5" format="x">a</tg-time><tg-time unix="5">b</tg-time>',
            "ab",
            ["date_time"],
        ),
    ],
)
def test_html(source, text, kinds):
    found, marked = read("html", source)
    assert (found, [kind for kind, _ in marked]) == (text, kinds)


LINK = f"https://e.org/{'a' * 300}"
SIGNS = [
    *(
        " ",
        "\n",
        "\n\n",
        "\r\n",
        "\u200b",
        "😀",
        "好",
        "\ud83d",
        "\t",
        "\\",
        "&amp;",
        "*",
        "**",
        "_",
    ),
    *(
        "`",
        "``",
        "~~",
        "\n# ",
        "\n> ",
        "\n- ",
        "\n1. ",
        "\n```\n",
        "|",
        "\n|-|-|\n",
        "[",
        f"]({LINK})",
    ),
    *("<b>", "</b>", "<pre>", "</pre>", "<code>", "<blockquote>", f'<a href="{LINK}">', "</a>"),
    *("<tg-emoji>", '<tg-time unix="1">', "." * 900, "\u200b" * 4200, "\n" * 3000),
]
RUNS = st.tuples(
    st.lists(st.sampled_from([*SIGNS, *["WORD"] * 15]), max_size=12), st.integers(1, 60)
)


@st.composite
def streams(draw):
    """Its markup, its pieces, and its words. A word on a fence's first line would be a language."""
    signs = [sign for run, times in draw(st.lists(RUNS, max_size=6)) for sign in run * times]
    source = "".join(f" w{n}w " if sign == "WORD" else sign for n, sign in enumerate(signs))[
        :40_000
    ]
    source = re.sub(r"(```|~~~)[^\n]*", r"\1", source)
    places = sorted(draw(st.lists(st.integers(0, len(source)), max_size=8)))
    pieces = [source[start:end] for start, end in pairwise([0, *places, len(source)])]
    return draw(st.sampled_from(list(READERS))), pieces, re.findall(r"w\d+w", source)


@given(streams())
def test_a_stream_is_cut_as_the_whole_text_would_be(case):
    markup, pieces, _ = case
    stream = Stream(markup)
    for piece in pieces:
        stream.add(piece)
        parts = stream.parts()
    assert parts == split(*READERS[markup][0]("".join(pieces)))


@pytest.mark.slow
async def test_every_part_is_taken_and_every_word_arrives_once_and_in_order(start, telegram):
    async def handler(message):
        async def stream():
            for piece in pieces:
                yield piece

        await answer_long(message, stream(), markup=markup)

    async def check(case):
        nonlocal markup, pieces
        markup, pieces, words = case
        answer = await world.bob.send("/test")
        assert [call.refusal for call in telegram.calls if call.refusal] == []
        assert (re.findall(r"w\d+w", answer.text), world.ended("failed")) == (words, 0)

    markup, pieces, world = "", [], await start(router_for(handler), rate_limit="off")
    await for_any(streams(), check, examples=150, seed=1)


@pytest.mark.parametrize("markup", READERS)
@pytest.mark.parametrize("line", ["{}\n\n", "{}\n", "- {}\n", "1. {}\n\n"])
@pytest.mark.slow
def test_a_long_stream_is_not_read_again_from_its_start(markup, line, monkeypatch):
    def counting(reader):
        return lambda source: sizes.append(length(source)) or reader(source)

    sizes = []
    monkeypatch.setitem(READERS, markup, tuple(map(counting, READERS[markup])))
    stream = Stream(markup)
    for _ in range(250):
        stream.add(line.format("Some **bold** and <b>words</b> here. " * 11))
        stream.parts()
    assert max(sizes) < 5000
