"""A message's text as Telegram stores it: markup read, spaces trimmed, and entities found."""

import itertools
import re
from bisect import bisect_left

from . import _markup as markup
from ._limits import check
from ._links import as_link, check_link
from ._markup import TAGS, Formatted, check_time_format
from ._refusals import Json, bad_request, require_fields, utf8_length, utf16_length

PARSERS = {
    "html": markup.parse_html,
    "markdownv2": markup.parse_markdown_v2,
    "markdown": markup.parse_markdown,
}
# Every country's top-level domain, and the commonest of the others. So main.py is a link.
COUNTRIES = (
    "a[c-gilmoq-uwxz]|b[abd-jmnor-twyz]|c[acdf-ik-oru-z]|d[ejkmoz]|e[cegr-u]|f[i-kmor]"
    "|g[ad-il-np-uwy]|h[kmnrtu]|i[del-oq-t]|j[emop]|k[eg-imnprwyz]|l[a-cikr-vy]|m[ac-eghk-z]"
    "|n[ace-gilopruz]|om|p[ae-hk-nr-twy]|qa|r[eosuw]|s[a-eg-ik-ors-vx-z]|t[cdf-hj-ortvwz]"
    "|u[agksyz]|v[aceginu]|w[fs]|y[et]|z[amw]|рф"
)
DOMAINS = f"com|org|net|edu|gov|info|biz|dev|app|xyz|shop|site|online|zip|{COUNTRIES}"
BYTE = r"(?:25[0-5]|2[0-4]\d|1\d\d|[1-9]?\d)"
ENTITIES = re.compile(
    r"(?P<email>(?<![\w.+-])[A-Za-z0-9_.+-]++@(?:[\w-]++\.){1,6}[^\W\d_]{2,8}(?![\w-]))"
    r"|(?P<url>(?<![\w/#@.-])(?:(?i:https?|ftp)://[\w-]++(?:\.[\w-]++)++|tg://\w++"
    rf"|(?:{BYTE}\.){{3}}{BYTE}(?![\w-]|\.\w)"
    rf"|(?:[\w-]++\.){{1,8}}(?i:{DOMAINS})(?![\w-]|\.\w))(?::\d{{1,5}})?(?:[/?#][^\s<>\"]*+)?)"
    r"|(?P<bot_command>(?<![\w/<>])/[A-Za-z0-9_]{1,64}+(?:@[A-Za-z0-9_]{3,32}+)?+(?![\w/<>]))"
    r"|(?P<mention>(?<!\w)@(?:[A-Za-z0-9_]{4,32}+|gif|vid|pic|vote|like)(?!\w))"
    r"|(?P<cashtag>(?<![\w$])\$(?:[A-Z]{1,8}+|1INCH)(?![\w$]))"
    r"|(?P<hashtag>(?<![\w#])#(?=[\d_]*+[^\W\d_])\w{1,256}+(?!#))"
)
HINT = re.compile(r"[/@#$]|\w\.\w")  # most texts have none of these, and need no closer look
FOUND = {"email", "url", "bot_command", "mention", "hashtag", "cashtag", "phone_number"}
# [misc.cpp: strip_empty_characters]
BLANK = re.compile(
    "[\x00-\x20\xa0\u1680\u180e\u2000-\u200f\u202e\u202f\u205f\u2800\u3000\ufeff\ufffc]*"
)
MAX_PAYLOAD = 9500  # bytes of entities. The maintainer calls that approximate.
NEEDS = {"text_link": "url", "text_mention": "user"}
NEEDS |= {"custom_emoji": "custom_emoji_id", "date_time": "unix_time"}
TOO_LONG = "message is too long"
VERBATIM = {"code", "pre"}
OPAQUE = VERBATIM | {"text_link", "text_mention"}


def find_entities(text: str) -> list[Json]:
    """What Telegram marks by itself: commands, mentions, hashtags, addresses."""
    entities, position, offset = [], 0, 0
    for match in ENTITIES.finditer(text) if HINT.search(text) else ():
        offset, position = offset + utf16_length(text[position : match.start()]), match.start()
        marked = match[0]
        if match.lastgroup == "url":
            marked = marked.rstrip(".:;,('?!`" + ("" if "(" in marked else ")"))
        entities.append({"type": match.lastgroup, "offset": offset, "length": utf16_length(marked)})
    return entities


def read_text(params: Json, name: str = "text", too_long: str = TOO_LONG) -> Formatted:
    """`name` is text or caption. The result may be empty."""
    source = str(params.get(name, ""))
    if utf8_length(source) > 32768:
        raise bad_request("text is too long")
    mode = str(params.get("parse_mode") or "none").lower()
    if mode in PARSERS:
        text, entities = PARSERS[mode](source)
    elif mode == "none":
        given = params.get("entities" if name == "text" else "caption_entities") or []
        text, entities = source, [given_entity(each) for each in given if each["type"] not in FOUND]
        check_whole_signs(text, entities)
    else:
        raise bad_request("unsupported parse_mode")
    text, entities = ("", []) if BLANK.fullmatch(text) else tidy(text, entities)
    if sum(16 + utf8_length(each.get("url", "")) for each in entities[:100]) > MAX_PAYLOAD:
        raise bad_request("ENTITIES_TOO_LONG")
    # In code points, so an emoji is one. [MessageContent.cpp: create_input_message_content]
    check(name, text, too_long if name == "text" else "")
    return text, with_found(text, entities)


def given_entity(entity: Json) -> Json:
    """A bad link is refused here, though markup drops it. [MessageEntity: get_message_entities]"""
    if entity["type"] not in {*TAGS.values(), *NEEDS, "expandable_blockquote"}:
        raise bad_request("can't parse MessageEntity: Unsupported type specified")
    require_fields(
        entity, "MessageEntity", "offset", "length", *filter(None, [NEEDS.get(entity["type"])])
    )
    if entity["type"] == "date_time":
        check_time_format(entity.get("date_time_format", ""))
    if entity["type"] != "text_link":
        return dict(entity)
    check_link(entity["url"], "entity", https_only=False)
    return as_link(entity, entity["url"])


def check_whole_signs(text: str, entities: list[Json]) -> None:
    """As when offsets were counted with len(). [MessageEntity.cpp: fix_formatted_text]"""
    halves, offset, size = {}, 0, 0  # the offset inside each emoji, and the bytes up to its end
    for sign in text if entities else "":
        offset, size = offset + utf16_length(sign), size + utf8_length(sign)
        if sign > "\uffff":
            halves[offset - 1] = size
    for entity in entities:
        start, where = entity["offset"], "in a middle of a UTF-16 symbol at byte offset"
        if max(start, start + entity["length"]) > offset:
            raise bad_request(
                f"entity beginning at UTF-16 offset {start} ends after the end of the text"
            )
        if start in halves:
            raise bad_request(f"entity begins {where} {halves[start]}")
        if end := halves.get(start + entity["length"]):
            raise bad_request(f"entity beginning at UTF-16 offset {start} ends {where} {end}")


def text_fields(params: Json, name: str = "text", too_long: str = TOO_LONG) -> Json:
    text, entities = read_text(params, name, too_long)
    if name == "text" and not text:
        raise bad_request(
            "text must be non-empty" if params.get("text") else "message text is empty"
        )
    fields: Json = {name: text, "entities" if name == "text" else "caption_entities": entities}
    if name == "caption":
        fields["show_caption_above_media"] = text and params.get("show_caption_above_media")
    elif any(entity["type"] in ("url", "text_link") for entity in entities):
        given = params.get("link_preview_options") or {}
        given = {"is_disabled": params.get("disable_web_page_preview")} | given
        fields["link_preview_options"] = {key: value for key, value in given.items() if value}
    return {key: value for key, value in fields.items() if value}


def tidy(text: str, entities: list[Json]) -> Formatted:
    """Remove carriage returns and outer spaces, and move the entities with the text."""
    text = re.sub(r"[\x00-\x09\x0b\x0c\x0e-\x1f]", " ", text)
    if not entities:
        return text.replace("\r", "").strip(" \n"), []
    lines = text.split("\r")
    returns = [end - 1 for end in itertools.accumulate(utf16_length(x) + 1 for x in lines[:-1])]
    text = "".join(lines).rstrip(" \n")
    size, spans = utf16_length(text), []
    for entity in entities:
        ends = (max(entity["offset"], 0), entity["offset"] + entity["length"])
        start, end = (min(place - bisect_left(returns, place), size) for place in ends)
        if start < end:
            spans.append((start, end, entity))
    cut = min([len(text) - len(text.lstrip(" \n")), *(start for start, _, _ in spans)])
    moved = [each | {"offset": start - cut, "length": end - start} for start, end, each in spans]
    return text[cut:], moved


def with_found(text: str, entities: list[Json]) -> list[Json]:
    """Code holds no other entity, and nothing is found inside code or a link."""
    found = find_entities(text)
    if not entities:
        return found
    kept, code_until, opaque_until = [], 0, 0
    for entity in sorted(entities + found, key=outermost_first):
        start, end = entity["offset"], entity["offset"] + entity["length"]
        if start < code_until or (entity["type"] in FOUND and start < opaque_until):
            continue
        if entity["type"] in OPAQUE:
            opaque_until = max(opaque_until, end)
            code_until = end if entity["type"] in VERBATIM else code_until
        kept.append(entity)
    return kept


def outermost_first(entity: Json) -> tuple[int, int, int]:
    rank = 3 if entity["type"] in FOUND else {"pre": 1, "code": 2}.get(entity["type"], 0)
    return entity["offset"], -entity["length"], rank
