"""Long and streamed answers."""

import asyncio
import itertools

import pytest
from aiogram.types import MessageEntity
from aiogram.utils.formatting import Bold, Text
from hypothesis import given
from hypothesis import strategies as st

from aiogram_keel import answer_long, split
from aiogram_keel._answers._sending import quiet_until
from aiogram_keel._answers._splitting import length
from aiogram_keel._playground.simulator import bad_request, flood_wait
from aiogram_keel.testing import GROUP
from tests.helpers import router_for
from tests.servers import until

SIGNS = ["a", "я", "😀", "👨‍👩‍👧", "🇺🇦", "👍🏽", "e\u0301", " ", "\n", "\n\n"]


@given(st.lists(st.sampled_from(SIGNS), max_size=60), st.integers(8, 30))
def test_no_part_is_too_long_and_no_sign_is_cut_or_lost(signs, limit):
    text = "".join(signs)
    parts = split(text, [MessageEntity(type="pre", offset=0, length=length(text))], limit)
    assert all(0 < length(part.text) <= limit for part in parts)
    assert all([(e.offset, e.length) for e in p.entities] == [(0, length(p.text))] for p in parts)
    for sign in SIGNS[:7]:
        assert sum(part.text.count(sign) for part in parts) == text.count(sign)


def test_it_cuts_at_a_paragraph_then_a_line_then_a_word():
    texts = ["aaaaaa\n\nb\nc d e", "aaaaaa\nb c d e", "aaaaaa b c ddd", "a" * 14]
    assert [split(text, limit=12)[0].text for text in texts] == [
        *("aaaaaa", "aaaaaa", "aaaaaa b c", "a" * 12)
    ]


def answering(content, **options):
    async def handler(message):
        await answer_long(message, content() if callable(content) else content, **options)

    return router_for(handler)


@pytest.mark.parametrize(
    ("content", "markup", "kind"),
    [
        ("```py\n" + "x < 1\n" * 1000 + "```", "markdown", "pre"),
        ('<pre><code class="language-py">' + "x &lt; 1\n" * 1000 + "</code></pre>", "HTML", "pre"),
        (Text(Bold("x < 1\n" * 1000)), None, "bold"),
    ],
    ids=["markdown", "html", "entities"],
)
async def test_a_block_is_closed_and_opened_again(start, content, markup, kind):
    world = await start(answering(content, markup=markup), parse_mode="HTML")
    messages = (await world.bob.send("/test")).messages
    assert [m.entities for m in messages] == [[(kind, m.text)] for m in messages]
    assert (len(messages), "\n".join(m.text for m in messages)) == (2, "\n".join(["x < 1"] * 1000))


async def test_plain_text_stays_text_and_no_message_has_over_100_entities(start):
    world = await start(answering("<b>**a**"), parse_mode="HTML")
    assert (await world.bob.send("/test")).text == "<b>**a**"
    assert [len(part.entities) for part in split(*Text(*[Bold("a"), " "] * 150).render())] == [
        100,
        50,
    ]


@pytest.fixture
def stream(timings, telegram):
    """Goes on until the bot has tried to show progress four times."""
    timings.private_pause = 0.05
    timings.group_pause = 0.1
    quiet_until.clear()

    async def pieces():
        while len(pieces.progress()) < pieces.wanted:
            await asyncio.sleep(0.01)
            yield "word "
        yield "word " * 900 + "end"

    kinds = ("sendMessageDraft", "sendMessage", "editMessageText")
    pieces.progress, pieces.wanted = lambda: [c for c in telegram.calls if c.method in kinds], 4
    return pieces


@pytest.mark.parametrize(
    ("chat", "method", "pause"), [(None, "sendMessageDraft", 0.05), (GROUP, "editMessageText", 0.1)]
)
async def test_a_stream_shows_progress_at_the_chats_pace(start, stream, chat, method, pause):
    world = await start(answering(stream))
    await world.bob.send("/test", chat)
    calls = stream.progress()[:4]
    assert [call.method for call in calls[1:]] == [method] * 3
    assert all(later.at - earlier.at >= pause for earlier, later in itertools.pairwise(calls))
    texts = world.bob.sees(chat).texts[1:]
    assert len(texts) == 2 and set(" ".join(texts).split()) == {"word", "end"}


async def test_it_edits_where_drafts_are_refused(start, stream, telegram):
    telegram.fail("sendMessageDraft", bad_request("TEXTDRAFT_PEER_INVALID"))
    assert "editMessageText" in (await (await start(answering(stream))).bob.send("/test")).methods


@pytest.mark.parametrize(("chat", "seconds"), [(None, 50), (GROUP, 222)])
async def test_a_429_on_progress_stalls_nothing(start, stream, telegram, chat, seconds):
    stream.wanted = 2 if chat else 1
    telegram.fail("editMessageText" if chat else "sendMessageDraft", flood_wait(seconds))
    world = await start(answering(stream))
    await world.bob.send("/test", chat)
    assert [text[-4:] for text in world.bob.sees(chat).texts] == ["test", "word", " end"]


@pytest.mark.parametrize(
    ("url", "is_kept"),
    [
        *((url, True) for url in ("https://a.org:8443/b?c#d", "a.org", "tg://resolve?domain=a")),
        *((url, True) for url in ("http://me:pw@127.0.0.1", "https://пример.рф/а б")),
        *((url, False) for url in ("http://localhost:8000/a", "/docs", "#top", "ftp://a.org")),
        *((url, False) for url in ("https://a.org:99999", "https://a.org:0", "tg://a.b", "tel:+1")),
    ],
)
async def test_a_link_that_telegram_would_refuse_leaves_its_text(start, url, is_kept):
    async def handler(message):
        await answer_long(message, f'<a href="{url}">here</a>', markup="html")
        await answer_long(message, "[there](http://localhost:8000)", markup="markdown")

    world = await start(router_for(handler))
    await world.bob.send("/test")
    _, html, markdown = world.bob.sees().messages
    assert (html.text, html.entities) == ("here", [("text_link", "here")] * is_kept)
    assert (markdown.text, markdown.entities) == ("there", [])


async def test_links_that_are_too_long_together_make_two_messages(start):
    links = " ".join(f"[{n}](https://e.org/{n:0286})" for n in range(32))
    messages = (await (await start(answering(links, markup="markdown"))).bob.send("/test")).messages
    assert (len(messages), sum(len(each.entities) for each in messages)) == (2, 32)


@pytest.mark.parametrize(("times", "texts"), [(1, ["a", "b"]), (2, ["[", "b"])])
async def test_a_refused_part_goes_as_plain_text_and_the_rest_follows(
    start, telegram, times, texts
):
    world = await start(answering(f"**{'a' * 4000}**\n\n{'b' * 4000}", markup="markdown"))
    telegram.fail("sendMessage", bad_request("ENTITIES_TOO_LONG"), times=times)
    assert [text[0] for text in (await world.bob.send("/test")).texts] == texts
    assert world.ended("refused") == times - 1


async def silent_after_a_word():
    yield "Well"
    await asyncio.Event().wait()


async def test_a_draft_outlasts_a_pause_and_a_time_out_keeps_it(start, stream, timings):
    async def handler(message):
        with pytest.raises(TimeoutError):
            async with asyncio.timeout(None) as limits[0]:
                await answer_long(message, silent_after_a_word())

    timings.renew_draft = 0.1
    limits, world = [None], await start(router_for(handler))
    asking = asyncio.create_task(world.bob.send("/test"))
    await world.until(lambda: len(stream.progress()) > 2)
    limits[0].reschedule(0)
    assert (await asking).texts == ["Well"]


@pytest.mark.parametrize("store", ["one process", "replicas", "replicas with Redis"])
async def test_the_stop_button_ends_a_stream(start, telegram, stream, store, request):
    async def handler(message, session):
        if store == "one process":
            await session.connection()  # it holds SQLite's lock, and its chat waits for it
        sent = await answer_long(message, silent_after_a_word())
        await message.answer(f"{len(sent)} {sent.stopped}")

    shared = {}
    if store != "one process":
        shared = {"mode": "webhook", "webhook_url": "http://127.0.0.1/hook"}
        shared["database_url"] = request.getfixturevalue("postgres").create_database()
        shared |= {"redis_url": request.getfixturevalue("redis").url} if "Redis" in store else {}
    for _ in range(1 + bool(shared)):
        world = await start(router_for(handler, in_order=True), **shared)
        telegram.queue.backends.append(f"http://127.0.0.1:{world.settings.port}/hook")
    telegram.push(world.bob.message("/test"))
    await until(lambda: world.bob.sees().draft)
    pressing = asyncio.create_task(world.bob.stop_draft())
    await world.bob.wait_for("1 True")
    pressing.cancel()
    assert world.bob.sees().texts == ["/test", "Well", "1 True"]


async def test_a_stream_without_drafts_edits(start, stream):
    methods = (await (await start(answering(stream, drafts=False))).bob.send("/test")).methods
    assert set(methods) == {"sendMessage", "editMessageText"}


async def report(chat_id, topic):
    await answer_long(chat_id, "word " * 1000, message_thread_id=topic)


async def test_a_job_answers_a_chat(start):
    world = await start()
    topic = await world.bob.create_topic("Reports")
    await world.services.jobs.later(1, report, chat_id=topic["id"], topic=topic.thread_id)
    await world.clock.advance(seconds=1)
    assert len(world.bob.sees(topic).texts) == 2
