"""The simulator's rules from the server's source, one call each."""

import pytest

from aiogram_keel._playground.simulator._model import PERMISSIONS, administrator
from aiogram_keel._tests.playground.methods_table import PAGE, with_current_table
from aiogram_keel._tests.playground.test_simulator import call
from aiogram_keel.testing import BOT, CHANNEL, FORUM, GROUP

TEAM, NEWS, TOPICS = ({"chat_id": chat["id"]} for chat in (GROUP, CHANNEL, FORUM))
BASIC = {"id": -4000, "type": "group", "title": "Old"}
POLL = {"question": "Which?", "options": ["a", "b"]}
FROM = {"from_chat_id": 777}
PRICE = {"title": "a", "description": "a", "payload": "a", "currency": "EUR"}
STARS = PRICE | {"currency": "XTR", "prices": [{"label": "a", "amount": 1}]}


def bold(text, offset, length):
    return {"text": text, "entities": [{"type": "bold", "offset": offset, "length": length}]}


def inline(**button):
    return {"reply_markup": {"inline_keyboard": [[{"text": "Go", **button}]]}}


def linked(url):
    return {"entities": [{"type": "text_link", "offset": 0, "length": 2, "url": url}]}


def below(**button):
    return {"reply_markup": {"keyboard": [[{"text": "Go", **button}]]}}


@pytest.mark.parametrize(
    ("method", "params", "words"),
    [
        ("sendMessage", inline(url="http://localhost:8080"), "Wrong HTTP URL"),
        ("sendMessage", inline(url="ftp://example.org"), "Unsupported URL protocol"),
        ("sendMessage", inline(url="tel:+123"), "Wrong port number"),
        ("sendMessage", inline(url="my site.org"), "Wrong URL host"),
        ("sendMessage", inline(url="a%zz.org"), "Wrong percent-encoded"),
        ("sendMessage", inline(url="http://[nope]/"), "Wrong IPv6"),
        ("sendMessage", inline(url="tg://resolve:80"), "Wrong tg URL"),
        ("sendMessage", inline(url="tg://t.me/a"), "Unallowed characters"),
        ("sendMessage", inline(web_app={"url": "tg://user?id=1"}), "link to a user"),
        ("sendMessage", linked("http://localhost/a"), "entity URL 'http://localhost/a' is invalid"),
        ("sendMessage", linked("javascript:alert(1)"), "is invalid"),
        ("sendMessage", inline(web_app={"url": "http://example.org"}), "Only HTTPS"),
        ("sendMessage", inline(login_url={"url": "example.org"}), "Only HTTPS"),
        ("sendMessage", inline(url="example.org", style="pink"), "button style"),
        ("sendMessage", inline(switch_inline_query="") | NEWS, "in a channel chat"),
        ("sendMessage", below(web_app={"url": "http://example.org"}), "Only HTTPS"),
        ("sendMessage", below(request_contact=True) | TEAM, "phone number can be requested"),
        ("sendMessage", below(request_poll={}) | TEAM, "poll can be requested"),
        ("sendMessage", below(web_app={"url": "https://a.org"}) | TEAM, "private chats only"),
        ("sendMessage", below() | NEWS, "inline keyboard expected"),
        ("sendMessage", {"message_thread_id": 1} | TOPICS, "thread not found"),
        ("sendMessage", {"chat_id": "@nobody"}, "chat not found"),
        ("sendMessageDraft", {"draft_id": 1} | TEAM, "private chats only"),
        ("sendMessageDraft", {"draft_id": 0}, "non-zero"),
        ("sendChatAction", {"action": "thinking"}, "wrong parameter action"),
        ("copyMessages", FROM | {"message_ids": [2, 1]}, "strictly increasing"),
        ("forwardMessages", FROM | {"message_ids": [*range(1, 102)]}, "too many"),
        ("forwardMessages", FROM | {"message_ids": [5]}, "no messages to forward"),
        ("copyMessage", {"message_id": 1}, '"from_chat_id" is required'),
        ("deleteMessages", {"message_ids": [0]}, "invalid message identifier"),
        ("deleteMessages", {"message_ids": []}, "message identifiers are not specified"),
        ("sendPoll", POLL | {"question": "a" * 301}, "must not exceed 300"),
        ("sendPoll", POLL | {"options": ["a" * 101]}, "must not exceed 100"),
        ("sendPoll", POLL | {"options": ["a"] * 13}, "more than 12"),
        ("sendPoll", POLL | {"type": "quiz"}, "must be non-empty"),
        ("sendPoll", POLL | {"type": "quiz", "correct_option_id": 2}, "wrong quiz"),
        ("sendPoll", POLL | {"is_anonymous": False} | NEWS, "non-anonymous"),
        ("sendLocation", {"latitude": 91, "longitude": 0}, "invalid location"),
        ("sendInvoice", PRICE | {"prices": [{"label": "a", "amount": 0}]}, "must be positive"),
        ("setMyCommands", {"language_code": "en-US"}, "invalid language code"),
        ("setMyCommands", {"commands": [{"command": "a", "description": " "}]}, "non-empty"),
        ("restrictChatMember", TEAM | {"user_id": CHANNEL["id"]}, "invalid user_id"),
        ("banChatSenderChat", TEAM | {"sender_chat_id": "@news_channel"}, "valid Integer"),
        ("createForumTopic", TEAM | {"name": "a"}, "not a forum"),
        ("exportChatInviteLink", {}, "private chat"),
        ("getCustomEmojiStickers", {"custom_emoji_ids": [5]}, "type String"),
        ("setChatMemberTag", {"user_id": 777}, "only in groups"),
        ("sendMessage", inline(web_app={"url": "https://a.org"}) | TEAM, "BUTTON_TYPE_INVALID"),
        ("sendMessage", inline(pay=True), "BUTTON_TYPE_INVALID"),
        ("sendMessage", inline(copy_text={"text": "a" * 257}), "COPY_TEXT_INVALID"),
        (
            "sendMessage",
            bold("😀a", 1, 2),
            "begins in a middle of a UTF-16 symbol at byte offset 4",
        ),
        ("sendMessage", bold("a😀", 0, 2), "offset 0 ends in a middle"),
        ("sendPhoto", {"photo": "images/cat.jpg"}, "invalid file HTTP URL"),
        ("sendPhoto", {"photo": "cat.jpg"}, "wrong file identifier"),
        ("sendDocument", {"document": "/srv/terms.pdf"}, "URL host is empty"),
        ("sendPoll", POLL | {"options": ["a", " "]}, "must be non-empty"),
        ("sendInvoice", STARS | {"prices": STARS["prices"] * 2}, "STARS_INVOICE_INVALID"),
        ("sendInvoice", STARS | {"payload": "я" * 65}, "PAYLOAD_INVALID"),
        ("sendInvoice", STARS | {"currency": "STARS"}, "CURRENCY_INVALID"),
        ("sendInvoice", STARS | inline(callback_data="a"), "BUY_EMPTY"),
        ("editMessageText", inline(callback_data="a" * 65) | {"inline_message_id": "a"}, "DATA"),
        ("sendDice", {"emoji": "🐈"}, "EMOTICON_INVALID"),
        ("editMessageText", {"text": "a" * 4097}, "MESSAGE_TOO_LONG"),
        ("editMessageMedia", {"media": {"type": "voice", "media": "a.org/a"}}, "is unsupported"),
        ("editMessageMedia", {"media": {"type": "photo"}}, "media not found"),
        ("getMyName", {"language_code": "en-US"}, "invalid language code"),
        ("getUserProfilePhotos", {"user_id": 2}, "user not found"),
        ("declineChatJoinRequest", {"user_id": 777}, "can't have join requests"),
        ("refundStarPayment", {"telegram_payment_charge_id": "a"}, "invalid user_id"),
        ("answerShippingQuery", {"ok": True, "shipping_options": [{"id": "a"}]}, '"title"'),
        ("setWebhook", {"url": "ftp://127.0.0.1"}, "invalid webhook URL"),
        ("setWebhook", {"url": "http://127.0.0.1", "secret_token": "a" * 257}, "too long"),
        ("setChatMenuButton", TEAM, "invalid chat_id"),
    ],
)
async def test_it_is_refused(telegram, method, params, words):
    assert words in await call(telegram, method, **{"chat_id": 777, "text": "Hi"} | params)


@pytest.mark.parametrize(
    "params",
    [
        *(inline(url=url) for url in ("example.org", "http://127.0.0.1:80", "tg://user?id=1")),
        *(inline(url=url) for url in ("http://[::1]/", "tg:settings", "https://пример.рф/а б")),
        below(request_contact=True),
        TEAM | {"message_thread_id": 17},
        {"chat_id": "@News_Channel"},
    ],
)
async def test_it_is_sent(telegram, params):
    sent = await call(telegram, "sendMessage", **{"chat_id": 777, "text": "Hi"} | params)
    assert sent["text"] == "Hi" and "message_thread_id" not in sent


async def test_length_is_counted_in_code_points(telegram):
    sent = await call(telegram, "sendMessage", chat_id=777, text="😀" * 4096)
    assert len(sent["text"]) == 4096
    assert "too long" in await call(telegram, "sendMessage", chat_id=777, text="😀" * 4097)


async def test_a_link_to_a_user_is_a_mention_and_markup_drops_a_bad_link(telegram):
    sent = await call(telegram, "sendMessage", chat_id=777, text="Hi", **linked("tg:user?id=111"))
    assert [(e["type"], e["user"]["id"]) for e in sent["entities"]] == [("text_mention", 111)]
    bad = {"text": '<a href="https://a.org:0">Hi</a>', "parse_mode": "HTML"}
    assert "entities" not in await call(telegram, "sendMessage", chat_id=777, **bad)


async def test_a_copy_of_a_die_is_rolled_again_and_a_forward_is_not(telegram):
    telegram.rolls = [1, 2, 3]
    die = (await call(telegram, "sendDice", chat_id=777, emoji=""))["message_id"]
    for method in ("forwardMessage", "copyMessage", "forwardMessages", "copyMessages"):
        await call(telegram, method, chat_id=111, message_id=die, message_ids=[die], **FROM)
    assert [m["dice"]["value"] for m in telegram.room(111).messages.values()] == [1, 2, 1, 3]


async def test_what_the_bot_may_not_send_it_cannot_pass_on(telegram):
    sent = [await call(telegram, m, chat_id=777, text="a") for m in ("sendDice", "sendMessage")]
    rights = dict.fromkeys(PERMISSIONS, True) | {"can_send_other_messages": False}
    telegram.set_member(GROUP["id"], {"user": BOT, "status": "restricted", **rights})
    ids = [each["message_id"] for each in sent]
    for method in ("copyMessage", "forwardMessage"):
        assert "message can't be" in await call(telegram, method, message_id=ids[0], **TEAM | FROM)
        assert len(await call(telegram, f"{method}s", message_ids=ids, **TEAM | FROM)) == 1


async def album_of(telegram, kind):
    media = [{"type": kind, "media": "https://a.org/file"}] * 2
    sent = await call(telegram, "sendMediaGroup", chat_id=777, media=media)
    return [{"chat_id": 777, "message_id": each["message_id"]} for each in sent]


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("photo", "video", "edit_date"),
        ("audio", "audio", "edit_date"),
        ("photo", "animation", "can't be used in an album"),
        ("photo", "document", "can't change media type"),
        ("audio", "photo", "can't change media type"),
    ],
)
async def test_an_edit_within_an_album(telegram, old, new, words):
    media, (first, _) = {"type": new, "media": "https://a.org/b"}, await album_of(telegram, old)
    assert words in await call(telegram, "editMessageMedia", media=media, **first)


async def test_a_bot_has_one_reaction_from_the_list_and_an_albums_first_item_gets_it(telegram):
    _, second = await album_of(telegram, "photo")

    async def react(*signs, kind="emoji"):
        reaction = [{"type": kind, "emoji": each} for each in signs]
        return await call(telegram, "setMessageReaction", reaction=reaction, **second)

    assert "REACTION_INVALID" in await react("✅")
    assert "REACTIONS_TOO_MANY" in await react("👍", "🔥")
    assert "invalid reaction type" in await react("")
    assert "invalid reaction type" in await react("👍", kind="paid")
    assert [await react(each) for each in ("❤\ufe0f", "👨\u200d💻", "👍")] == [True] * 3
    notes = [telegram.noted(each) for each in telegram.room(777).messages.values()]
    assert notes == [{"reactions": ["👍"]}, {}]


@pytest.mark.parametrize(
    ("chat", "status", "read", "members", "copy"),
    [
        (GROUP, "left", "not a member", "not a member", "not a member"),
        (FORUM, "left", "active_usernames", "status", "message to copy not found"),
        (FORUM, "kicked", "was kicked", "was kicked", "was kicked"),
        (CHANNEL, "left", "active_usernames", "list is inaccessible", "message to copy not found"),
        (BASIC, "kicked", "all_members_are_administrators", "was kicked", "message_id"),
    ],
)
async def test_what_a_bot_can_still_read_once_it_is_out(
    telegram, chat, status, read, members, copy
):
    telegram.chats[chat_id := chat["id"]] = chat
    old = {"message_id": (await call(telegram, "sendDice", chat_id=chat_id))["message_id"]}
    telegram.set_member(chat_id, {"user": BOT, "status": status})
    assert read in await call(telegram, "getChat", chat_id=chat_id)
    assert members in await call(telegram, "getChatMember", chat_id=chat_id, user_id=777)
    assert copy in await call(telegram, "copyMessage", chat_id=777, from_chat_id=chat_id, **old)
    for method in ("sendDice", "deleteMessage"):
        assert "Forbidden" in await call(telegram, method, chat_id=chat_id, **old)


async def test_an_upgraded_group_can_be_looked_at_but_not_used(telegram):
    telegram.upgraded[BASIC["id"]], old = GROUP["id"], {"chat_id": BASIC["id"]}
    assert (await call(telegram, "getChat", **old))["type"] == "group"
    assert "upgraded" in await call(telegram, "getChatMemberCount", **old)
    assert "deactivated" in await call(telegram, "leaveChat", **old)


async def test_a_person_has_no_public_name_and_other_bots_are_listed_on_request(telegram):
    telegram.introduce({"id": 5, "is_bot": False, "first_name": "Ann", "username": "ann_a"})
    assert "chat not found" in await call(telegram, "sendDice", chat_id="@ann_a")
    telegram.set_member(GROUP["id"], administrator(BOT | {"id": 6}))
    for more, ids in (({}, {900, 42}), ({"return_bots": True}, {900, 42, 6})):
        admins = await call(telegram, "getChatAdministrators", **TEAM | more)
        assert {each["user"]["id"] for each in admins} == ids


async def test_a_join_request_needs_the_right_to_invite(telegram):
    telegram.set_member(GROUP["id"], administrator(BOT, can_invite_users=False))
    refusal = await call(telegram, "approveChatJoinRequest", user_id=777, **TEAM)
    assert "not enough rights to manage chat join requests" in refusal


async def test_a_charge_is_refunded_once_and_the_notice_is_from_the_bot(telegram):
    terms = {"telegram_payment_charge_id": "c", "provider_payment_charge_id": ""}
    payer = {"chat": telegram.chats[777], "from": telegram.users[777]}
    telegram.charges["c"] = payer | {"successful_payment": terms}

    async def refund(user_id, charge):
        params = {"user_id": user_id, "telegram_payment_charge_id": charge}
        return await call(telegram, "refundStarPayment", **params)

    assert await refund(111, "c") == await refund(777, "d") == "Bad Request: CHARGE_NOT_FOUND"
    assert await refund(777, "c") is True
    assert "CHARGE_ALREADY_REFUNDED" in await refund(777, "c")
    (notice,) = (update["message"] for update in telegram.queue.pending)
    assert notice["from"] == BOT and notice["refunded_payment"] == {
        "telegram_payment_charge_id": "c"
    }


async def test_an_edit_of_how_a_message_looks_is_a_change(telegram):
    photo = await call(telegram, "sendPhoto", chat_id=777, photo="a.org/a", caption="a")
    text = await call(telegram, "sendMessage", chat_id=777, text="a.org")
    hidden = {"type": "photo", "media": photo["photo"][0]["file_id"], "has_spoiler": True}
    for message, method, change in (
        (text, "editMessageText", {"text": "a.org", "link_preview_options": {"is_disabled": True}}),
        (photo, "editMessageCaption", {"caption": "a", "show_caption_above_media": True}),
        (photo, "editMessageMedia", {"media": hidden}),
    ):
        params = change | {"chat_id": 777, "message_id": message["message_id"]}
        assert "edit_date" in await call(telegram, method, **params)
        assert "not modified" in await call(telegram, method, **params)


async def test_in_a_channel_the_right_to_edit_covers_pins_and_others_posts(telegram):
    post = {"message_id": 1, "date": 1, "chat": CHANNEL, "text": "a", "author_signature": "Ann"}
    telegram.push({"channel_post": post})
    for lacking, is_refused in (("can_edit_messages", True), ("can_pin_messages", False)):
        telegram.set_member(CHANNEL["id"], administrator(BOT, **{lacking: False}))
        for method in ("pinChatMessage", "editMessageText"):
            result = await call(telegram, method, message_id=1, text="b", **NEWS)
            assert isinstance(result, str) == is_refused
    telegram.set_member(CHANNEL["id"], {"user": BOT, "status": "left"})
    assert "inaccessible" in await call(telegram, "getChatAdministrators", **NEWS)
    assert not telegram.push({"channel_post": post | {"message_id": 2}}), "It hears nothing there"


async def test_protected_content_is_copied_but_not_forwarded_and_a_quote_must_be_in_it(telegram):
    sent = await call(telegram, "sendMessage", chat_id=777, text="a b", protect_content=True)
    batch = FROM | {"chat_id": 111, "message_ids": [sent["message_id"]]}
    assert await call(telegram, "forwardMessages", **batch) == []
    assert len(await call(telegram, "copyMessages", **batch)) == 1
    for quote, words in (("b", "reply_to_message"), ("c", "QUOTE_TEXT_INVALID")):
        reply = {"message_id": sent["message_id"], "quote": quote}
        assert words in await call(telegram, "sendDice", chat_id=777, reply_parameters=reply)


async def test_a_copied_quiz_is_a_new_one(telegram):
    quiz = POLL | {"type": "quiz", "correct_option_id": 1, "explanation": "So"}
    sent = await call(telegram, "sendPoll", chat_id=777, **quiz)
    await call(telegram, "copyMessage", chat_id=111, message_id=sent["message_id"], **FROM)
    (copy,) = (each["poll"] for each in telegram.room(111).messages.values())
    assert copy["id"] != sent["poll"]["id"]
    assert (copy["correct_option_ids"], copy["explanation"]) == ([1], "So")


async def test_the_seven_methods_that_real_bots_use_change_the_model(telegram):
    topic = await call(telegram, "createForumTopic", name="Tea", **TOPICS)
    place = TOPICS | {"message_thread_id": topic["message_thread_id"]}
    assert (await call(telegram, "sendMessage", text="a", **place))["is_topic_message"]
    link = await call(telegram, "exportChatInviteLink", **TEAM)
    assert (await call(telegram, "getChat", **TEAM))["invite_link"] == link
    await call(telegram, "setChatMemberTag", user_id=777, tag="chef", **TEAM)
    assert (await call(telegram, "getChatMember", user_id=777, **TEAM))["tag"] == "chef"
    menu = {"type": "web_app", "text": "Open", "web_app": {"url": "https://a.org"}}
    await call(telegram, "setChatMenuButton", menu_button=menu)
    assert await call(telegram, "getChatMenuButton", chat_id=777) == menu
    await call(telegram, "banChatSenderChat", sender_chat_id=CHANNEL["id"], **TEAM)
    assert telegram.room(GROUP["id"]).banned_chats == {CHANNEL["id"]}
    (sticker,) = await call(telegram, "getCustomEmojiStickers", custom_emoji_ids=["5"])
    assert sticker["custom_emoji_id"] == "5" and (await call(telegram, "getMyName"))["name"]
    assert not telegram.not_modelled


@pytest.mark.parametrize(("chat", "burst"), [({"chat_id": 777}, 5), (TEAM, 20)])
async def test_flood_limits_can_be_switched_on(telegram, chat, burst):
    telegram.flood_limits, telegram.now = True, lambda: 1000
    results = [await call(telegram, "sendMessage", text="a", **chat) for _ in range(burst + 1)]
    assert ["Too Many Requests" in str(each) for each in results] == [False] * burst + [True]
    telegram.now = lambda: 1060
    assert (await call(telegram, "sendMessage", text="a", **chat))["text"] == "a"


def test_the_manuals_table_of_methods_is_current():
    page = PAGE.read_text("utf-8")
    assert page == with_current_table(page) and "sendMessageDraft" in page, "Run make format"
