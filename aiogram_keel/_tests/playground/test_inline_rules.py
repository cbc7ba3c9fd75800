"""What the simulator takes as the answer to an inline query."""

from typing import get_args

import pytest
from aiogram import F, Router
from aiogram.exceptions import TelegramBadRequest
from aiogram.methods import EditMessageMedia, EditMessageText
from aiogram.types import (
    BufferedInputFile,
    InlineQueryResultPhoto,
    InlineQueryResultUnion,
    InputMediaPhoto,
)

from aiogram_keel._tests.playground.test_rules import inline
from aiogram_keel._tests.playground.test_simulator import call

TEXT = {"input_message_content": {"message_text": "Hi"}}
ARTICLE = {"type": "article", "id": "1", "title": "A"} | TEXT
DOCUMENT = {"type": "document", "id": "1", "title": "A", "document_url": "https://a.org/a"}
BAD_HTML = {"input_message_content": {"message_text": "<b>", "parse_mode": "HTML"}}


async def answer(telegram, *results, **more):
    telegram.open_queries["1"] = telegram.now()
    return await call(telegram, "answerInlineQuery", inline_query_id="1", results=results, **more)


@pytest.mark.parametrize(
    ("result", "words"),
    [
        (ARTICLE | {"type": "poem"}, 'type "poem" is unsupported'),
        (ARTICLE | {"title": None}, 'find field "title"'),
        (ARTICLE | {"id": "я" * 33}, "RESULT_ID_INVALID"),
        (ARTICLE | {"input_message_content": {"message_text": ""}}, "content is not specified"),
        (ARTICLE | inline(web_app={"url": "https://a.org"}), "BUTTON_TYPE_INVALID"),
        (ARTICLE | BAD_HTML, "can't parse InlineQueryResult: Can't parse entities"),
        ({"type": "mpeg4_gif", "id": "1"}, 'find field "mpeg4_file_id"'),
        (DOCUMENT, 'find field "mime_type"'),
        (DOCUMENT | {"mime_type": "text/plain"}, "unallowed document MIME type"),
        ({"type": "sticker", "id": "1", "sticker_file_id": "a.webp"}, "wrong sticker_file_id"),
        ({"type": "contact", "id": "1", "phone_number": " ", "first_name": "A"}, "valid phone"),
    ],
)
async def test_a_result_is_refused(telegram, result, words):
    assert words in await answer(telegram, result)


@pytest.mark.parametrize(
    ("button", "words"),
    [
        ({}, "exactly one optional field"),
        ({"start_parameter": ""}, "empty start_parameter"),
        ({"start_parameter": "a" * 65}, "too long start_parameter"),
        ({"start_parameter": "a b"}, "unallowed characters"),
        ({"web_app": {"url": "http://a.org"}}, "Only HTTPS"),
    ],
)
async def test_a_button_is_refused(telegram, button, words):
    assert words in await answer(telegram, button={"text": "Go"} | button)


@pytest.mark.parametrize("kind", get_args(InlineQueryResultUnion))
async def test_each_type_passes_with_the_fields_that_aiogram_requires(telegram, kind):
    mime_type = "video/mp4" if "Video" in kind.__name__ else "application/pdf"
    values = TEXT | {"latitude": 0, "longitude": 0, "mime_type": mime_type}
    result = {
        name: values.get(name, "https://a.org/a" if "url" in name else "a")
        for name, field in kind.model_fields.items()
        if field.is_required()
    }
    assert await answer(telegram, result | {"type": kind.model_fields["type"].default}) is True


async def test_a_photos_id_is_no_document(telegram):
    photo = telegram.files.add("photo", "a", b"a").described["file_id"]
    result = {"type": "document", "id": "1", "title": "A", "document_file_id": photo}
    assert "can't use file of type Photo as Document" in await answer(telegram, result)


async def test_a_chosen_place_is_sent_as_one(start):
    router = Router()
    place = {"latitude": 1.0, "longitude": 2.0}

    @router.inline_query()
    async def offer(query):
        await query.answer([{"type": "venue", "id": "1", "title": "Inn", "address": "A", **place}])

    world = await start(router)
    await world.bob.ask_inline()
    await world.bob.choose("Inn")
    sent = world.bob.sees().messages[0].json
    assert sent["venue"] == {"title": "Inn", "address": "A", "location": place}


async def test_a_chosen_photo_is_a_photo_and_takes_no_upload(start):
    router, refusals = Router(), []
    keys = {"inline_keyboard": [[{"text": "More", "callback_data": "more"}]]}
    photo = {"photo_url": "https://a.org/a", "thumbnail_url": "https://a.org/a", "caption": "cat"}

    @router.inline_query()
    async def offer(query):
        await query.answer([InlineQueryResultPhoto(id="1", reply_markup=keys, **photo)])

    @router.callback_query(F.data == "more")
    async def edit(press, bot):
        which = {"inline_message_id": press.inline_message_id}
        await bot.edit_message_caption(caption="dog", **which)
        upload = InputMediaPhoto(media=BufferedInputFile(b"a", "a"))
        for change in (EditMessageText(text="a", **which), EditMessageMedia(media=upload, **which)):
            with pytest.raises(TelegramBadRequest) as refusal:
                await bot(change)
            refusals.append(refusal.value.message.removeprefix("Bad Request: "))

    world = await start(router)
    await world.bob.ask_inline()
    await world.bob.choose("1")
    sent = world.bob.sees().messages[0]
    await world.bob.press("More", under=sent)
    assert (sent.kind, sent.text, world.bob.sees().messages[0].text) == ("photo", "cat", "dog")
    assert refusals == [
        "there is no text in the message to edit",
        "invalid message content specified",
    ]
