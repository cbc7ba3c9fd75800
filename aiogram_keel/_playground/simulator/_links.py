"""Links as Telegram accepts them, on a button or in a text."""

import ipaddress
import re

from ._refusals import Json, bad_request

LINK = re.compile(r"(?s)(?:(?P<scheme>[^:/?#@\[\]]*)://)?(?P<login>[^/?#]*@)?(?P<address>[^/?#]*)")
OWN_SCHEME = re.compile(r"(?i)^(tg|ton|tonsite):(?://)?")
USER = re.compile(r"(?is)tg:(?://)?user/?\?(?:[^#]*?&)?id=(0*[1-9]\d{0,12})(?:[&#].*)?")


def link_problem(link: str, https_only: bool = False) -> str | None:
    """[LinkManager.cpp: check_link_impl; HttpUrl.cpp: parse_url]"""
    parts = LINK.match(OWN_SCHEME.sub(r"\1://", link))
    assert parts
    scheme = (parts["scheme"] or "http").lower()
    is_ipv6, is_own = parts["address"].startswith("["), scheme in ("tg", "ton", "tonsite")
    ipv6, _, rest = parts["address"].rpartition("]")
    host, colon, port = rest.partition(":")
    problems = {
        "Unsupported URL protocol": not is_own and scheme not in ("http", "https"),
        "Wrong port number specified in the URL": (
            colon and not (re.fullmatch(r"0*[0-9]{1,5}", port) and 0 < int(port) < 2**16)
        ),
        "Wrong IPv6 address specified in the URL": is_ipv6 and not is_address(ipv6[1:]),
        "URL host is empty": not (host or is_ipv6),
        "Host is invalid": host == ".",
        "Wrong percent-encoded symbol in URL host": re.search(r"%(?![0-9a-fA-F]{2})", host),
        "Wrong URL host": re.search(r"[^\w.!$,~*'();&+=%\x80-\U0010ffff-]", host),
        "Only HTTPS links are allowed": https_only and scheme != "https",
        f"Wrong {scheme[:3]} URL": is_own and (colon or parts["login"] or is_ipv6),
        "Unallowed characters in URL host": scheme in ("tg", "ton") and re.search(r"[^\w-]", host),
        "Wrong HTTP URL": not (is_own or is_ipv6 or "." in host),
    }
    return next(filter(problems.get, problems), None)


def is_address(ipv6: str) -> bool:
    try:
        return bool(ipaddress.IPv6Address(ipv6).exploded)
    except ValueError:
        return False


def check_link(link: str, where: str, https_only: bool = True) -> None:
    if problem := link_problem(link, https_only):
        raise bad_request(f"{where} URL '{link}' is invalid: {problem}")


def user_in_link(link: str) -> int | None:
    """[LinkManager.cpp: get_link_user_id]"""
    return int(found[1]) if (found := USER.fullmatch(link)) else None


def as_link(entity: Json, url: str) -> Json:
    """A link to a user is a mention. An address that Telegram cannot use leaves plain text."""
    entity = {name: value for name, value in entity.items() if name != "url"}
    if user_id := user_in_link(url):
        person = {"id": user_id, "is_bot": False, "first_name": "User"}
        return entity | {"type": "text_mention", "user": person}
    if link_problem(url):
        return entity | {"type": ""}
    has_scheme = re.match(r"(?i)https?://", url) or OWN_SCHEME.match(url)
    return entity | {"url": url if has_scheme else f"http://{url}"}
