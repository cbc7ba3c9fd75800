"""The simulator's rules from the server's source, one call each."""

import pytest

from playground.conversation import CHANNEL, FORUM, GROUP
from playground.simulator._table import PAGE, with_current_table
from tests.playground.test_simulator import call

TEAM, NEWS, TOPICS = ({"chat_id": chat["id"]} for chat in (GROUP, CHANNEL, FORUM))
POLL = {"question": "Which?", "options": ["a", "b"]}
FROM = {"from_chat_id": 777}
PRICE = {"title": "a", "description": "a", "payload": "a", "currency": "EUR"}


def inline(**button):
    return {"reply_markup": {"inline_keyboard": [[{"text": "Go", **button}]]}}


def below(**button):
    return {"reply_markup": {"keyboard": [[{"text": "Go", **button}]]}}


@pytest.mark.parametrize(
    ("method", "params", "words"),
    [
        ("sendMessage", inline(url="http://localhost:8080"), "Wrong HTTP URL"),
        ("sendMessage", inline(url="ftp://example.org"), "Unsupported URL protocol"),
        ("sendMessage", inline(url="tel:+123"), "Wrong port number"),
        ("sendMessage", inline(url="my site.org"), "Wrong URL host"),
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
        ("setChatMenuButton", TEAM, "invalid chat_id"),
    ],
)
async def test_it_is_refused(telegram, method, params, words):
    assert words in await call(telegram, method, **{"chat_id": 777, "text": "Hi"} | params)


@pytest.mark.parametrize(
    "params",
    [
        *(inline(url=url) for url in ("example.org", "http://127.0.0.1:80", "tg://user?id=1")),
        below(request_contact=True),
        TEAM | {"message_thread_id": 17},
        {"chat_id": "@News_Channel"},
    ],
)
async def test_it_is_sent(telegram, params):
    sent = await call(telegram, "sendMessage", **{"chat_id": 777, "text": "Hi"} | params)
    assert sent["text"] == "Hi" and "message_thread_id" not in sent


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
