"""What a test can read: the bot's answer to one act, and all that a chat now shows."""

from dataclasses import dataclass
from typing import Any

from ..simulator import Call, Json
from ..simulator._files import KINDS
from ..simulator._methods.sending import CAPTIONED
from ..simulator._model import Room, is_from_bot
from ._outline import outline_of

HOUSEKEEPING = {"getMe", "getUpdates", "setWebhook", "deleteWebhook", "getWebhookInfo"}
HOUSEKEEPING |= {"setMyCommands", "getMyCommands"}
OTHER_KINDS = ("text", "dice", "invoice", "venue", "location", "contact", "poll")


@dataclass(repr=False)
class Shown:
    """One message, as people see it."""

    json: Json

    def __repr__(self) -> str:
        return f"<{self.kind} {self.text!r} {self.buttons or ''}".strip() + ">"

    @property
    def id(self) -> int:
        return int(self.json["message_id"])

    @property
    def thread_id(self) -> int:
        """Of its topic, or 0 outside any."""
        return int(self.json.get("is_topic_message", 0) and self.json["message_thread_id"])

    @property
    def from_bot(self) -> bool:
        return is_from_bot(self.json)

    @property
    def kind(self) -> str:
        """Such as text, photo, document, dice or invoice; or else service."""
        return next((kind for kind in (*KINDS, *OTHER_KINDS) if kind in self.json), "service")

    @property
    def text(self) -> str:
        """Its text or caption, without markup; or an invoice's title."""
        title = self.json.get("invoice", {}).get("title", "")
        return str(self.json.get("text") or self.json.get("caption") or title)

    @property
    def entities(self) -> list[tuple[str, str]]:
        """Each one's type and the text that it covers, such as ("bold", "Hi")."""
        units = self.text.encode("utf-16-le")
        return [
            (e["type"], units[2 * e["offset"] :][: 2 * e["length"]].decode("utf-16-le", "replace"))
            for e in self.json.get("entities") or self.json.get("caption_entities") or []
        ]

    @property
    def keys(self) -> list[Json]:
        rows = self.json.get("reply_markup", {}).get("inline_keyboard", [])
        return [button for row in rows for button in row]

    @property
    def details(self) -> list[str]:
        """An invoice's description and price, or a poll's question and options."""
        if bill := self.json.get("invoice"):
            return [bill["description"], f"{bill['total_amount']} {bill['currency']}"]
        poll = self.json.get("poll")
        return [poll["question"], *(each["text"] for each in poll["options"])] if poll else []

    @property
    def _is_editable(self) -> bool:
        has_words = self.kind in ("text", *CAPTIONED)
        return has_words and not self.json.keys() & {"forward_origin", "via_bot"}

    @property
    def buttons(self) -> list[str]:
        """The labels of its inline keyboard."""
        return [button["text"] for button in self.keys]


@dataclass
class ChatView:
    """A chat as it is now, after every edit and delete."""

    room: Room
    thread_id: int | None = None  # a topic's; None shows the whole chat

    @property
    def draft(self) -> str | None:
        """What the bot is writing, by sendMessageDraft."""
        return self._draft["text"] if self._draft else None

    @property
    def _draft(self) -> Json | None:
        return self.room.draft if self.thread_id is None else self.room.drafts.get(self.thread_id)

    @property
    def messages(self) -> list[Shown]:
        everything = map(Shown, self.room.messages.values())
        return [each for each in everything if self.thread_id in (None, each.thread_id)]

    @property
    def texts(self) -> list[str]:
        return [message.text for message in self.messages if message.text]

    @property
    def last(self) -> Shown:
        assert self.messages, "The chat is empty"
        return self.messages[-1]

    @property
    def keys(self) -> list[Json]:
        rows = (self.room.keyboard or {}).get("keyboard", [])
        return [{"text": key} if isinstance(key, str) else key for row in rows for key in row]

    @property
    def keyboard(self) -> list[str]:
        """The labels of the keyboard under the input field."""
        return [key["text"] for key in self.keys]


@dataclass
class Answer:
    """The calls that the bot made, in any chat. It is false if the bot stayed silent."""

    calls: list[Call]

    def __bool__(self) -> bool:
        return any(not call.method.startswith("get") for call in self.calls)

    def __repr__(self) -> str:
        return f"<Answer: {'; '.join(map(describe_call, self.calls)) or 'silence'}>"

    def values(self, method: str, name: str) -> list[Any]:
        return [call.params.get(name) for call in self.calls if call.method == method]

    @property
    def methods(self) -> list[str]:
        """The name of each call, apart from chat actions and those that only ask."""
        names = (call.method for call in self.calls)
        return [name for name in names if not name.startswith(("get", "sendChatAction"))]

    @property
    def outline(self) -> list[str]:
        """Each of those calls in a line, with its chat, links and keys, but not its text."""
        return [outline_of(call) for call in self.calls if Answer([call]).methods]

    @property
    def messages(self) -> list[Shown]:
        """Each message that was sent or edited, as it was then."""
        results = (c.result if isinstance(c.result, list) else [c.result] for c in self.calls)
        return [Shown(m) for each in results for m in each if isinstance(m, dict) and "chat" in m]

    @property
    def shown(self) -> list[Shown]:
        """Each of those once, as it was last: what is left of a streamed answer."""
        return list({(each.json["chat"]["id"], each.id): each for each in self.messages}.values())

    @property
    def texts(self) -> list[str]:
        return [call.result["text"] for call in self.calls if call.method == "sendMessage"]

    @property
    def guest_texts(self) -> list[str]:
        """The answers to guest messages, as the bot gave them."""
        results = self.values("answerGuestQuery", "result")
        return [each.get("input_message_content", {}).get("message_text", "") for each in results]

    @property
    def text(self) -> str:
        return "\n".join(self.texts)

    @property
    def dice(self) -> list[str]:
        return [call.result["dice"]["emoji"] for call in self.calls if call.method == "sendDice"]

    @property
    def buttons(self) -> list[Json]:
        markups = filter(None, self.values("sendMessage", "reply_markup"))
        return [button for m in markups for row in m.get("inline_keyboard", []) for button in row]

    @property
    def alert(self) -> str:
        shown = [call.params for call in self.calls if call.params.get("show_alert")]
        return "\n".join(params.get("text", "") for params in shown)

    @property
    def notice(self) -> str:
        """What flashes up after a press, or why a checkout was refused."""
        answers = (call.params for call in self.calls if call.method.startswith("answer"))
        texts = (
            p.get("text") or p.get("error_message") for p in answers if not p.get("show_alert")
        )
        return "\n".join(filter(None, texts))

    @property
    def results(self) -> list[str]:
        """The titles of the results of an inline query."""
        lists = self.values("answerInlineQuery", "results")
        return [result.get("title", result["id"]) for each in lists for result in each or []]

    @property
    def descriptions(self) -> list[str]:
        """The lines under those titles."""
        lists = self.values("answerInlineQuery", "results")
        return [result.get("description", "") for each in lists for result in each or []]

    @property
    def document(self) -> bytes:
        return b"".join(file[1] for file in self.values("sendDocument", "file") if file)


def taken(calls: list[Call]) -> Answer:
    for call in calls:
        call.cause["is_taken"] = True
    return Answer(calls)


def is_late(call: Call) -> bool:
    """A message that a new bot would send too, after the same acts, and that none has had."""
    cause = call.cause
    is_apart = cause.get("kind") in ("round", "route") or "failures" in cause.get("name", "")
    is_extra = is_apart or cause.get("is_taken") or cause.get("is_progress")
    return "offset" in cause and not is_extra and bool(call.result and Answer([call]).messages)


def describe_message(message: Shown) -> str:
    kind = "" if message.kind == "text" else f"({message.kind}) "
    if dice := message.json.get("dice"):
        kind = "{emoji} (it shows {value})".format(**dice)
    return "\n".join([f"{kind}{message.text}".strip(), *(f"[ {b} ]" for b in message.buttons)])


def describe_call(call: Call) -> str:
    params = call.params
    if call.result is None:
        return f"({call.method} failed: {call.refusal or 'no proper answer'})"
    if not call.modelled:
        return f"({call.method}, which the simulator does not model)"
    if call.method == "answerCallbackQuery":
        kind = "alert" if params.get("show_alert") else "notice"
        return f"({kind}) {params['text']}" if "text" in params else "(the spinner stops)"
    if call.method == "sendChatAction":
        return f"({params['action']}…)"
    if call.method == "sendDocument" and "file" in params:
        name, content = params["file"]
        lines = content[:1000].decode("utf-8-sig", "replace").splitlines()
        return "\n".join([f"(file) {name}", *filter(str.isprintable, lines)])
    messages = "\n".join(map(describe_message, Answer([call]).messages))
    is_sent = messages and call.method[:4] == "send"
    return messages if is_sent else f"({call.method}) {messages}".strip()
