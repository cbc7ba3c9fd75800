"""Turns a PostgreSQL URL, as a provider or another driver prints it, into asyncpg's arguments."""

import re
import ssl
from functools import cache
from itertools import cycle
from typing import Any
from urllib.parse import parse_qsl, urlencode

from ..._errors import SetupError
from ..._project import get_logger

logger = get_logger("storage.postgres_url")

SSL_MODES = ["disable", "allow", "prefer", "require", "verify-ca", "verify-full"]  # weakest first
# How other drivers ask for TLS. Where they differ, the stricter reading is taken.
SSL_SPELLINGS: dict[str, dict[str, str]] = {
    "sslmode": {mode: mode for mode in SSL_MODES} | {"no-verify": "require"},
    "ssl": {mode: mode for mode in SSL_MODES}
    | dict.fromkeys(["true", "1", "on"], "verify-full")
    | dict.fromkeys(["false", "0", "off"], "disable"),
    "sslaccept": {"strict": "verify-full", "accept_invalid_certs": ""},
    "requiressl": {"1": "require", "0": ""},
    "gssencmode": {"disable": "", "prefer": ""},
}
ASYNCPG_TLS = re.compile(r"ssl(cert|key|rootcert|negotiation|crl|password|_m.._protocol_version)")
OTHER_TLS = re.compile(r"(?i)ssl(?!sni|compression)|tls|require_auth|requirepeer")
# Options of other drivers. asyncpg would hand them to the server, which knows none of them.
FOREIGN = re.compile(
    r"channel_binding|(connect|socket|pool|command)_timeout|timeout|connection_limit|pgbouncer"
    r"|schema|supa|workaround|keepalives\w*|pool(_\w+)?|(prepared_)?statement_cache_\w+|prepare\w*"
    r"|fallback_application_name|load_balance_hosts|sslsni|sslcompression|uselibpqcompat"
    r"|default_query_exec_mode|binary_parameters|encoding|charset|reconnect|[a-z]+[A-Z]\w*"
    r"|ApplicationName"
)


@cache  # so that the warning is given once
def connect_arguments(url: str) -> dict[str, Any]:
    address, _, query = url.partition("?")
    kept: dict[str, str] = {}
    modes = []
    for name, value in parse_qsl(query):
        if value.lower() in SSL_SPELLINGS.get(name.lower(), ()):
            modes.append(SSL_SPELLINGS[name.lower()][value.lower()])
        elif name in SSL_SPELLINGS or (OTHER_TLS.match(name) and not ASYNCPG_TLS.fullmatch(name)):
            raise SetupError(
                f"DATABASE_URL has a security option that cannot be honoured: {name}. "
                "Use sslmode=require or sslmode=verify-full, with sslrootcert if needed."
            )
        elif not FOREIGN.fullmatch(name):
            kept[name] = value
        elif name.lower() in ("schema", "currentschema") and value != "public":
            logger.warning(
                "DATABASE_URL has %s=, which is ignored, so that tables stay where they are. To "
                "use that schema, write options=-csearch_path%%3DNAME, and move any tables there.",
                name,
            )
        elif name.replace("_", "").lower() == "channelbinding" and value == "require":
            logger.warning(
                "DATABASE_URL asks for channel_binding, which the driver does not have. "
                "For the same protection, use sslmode=verify-full&sslrootcert=system."
            )
            modes.append("" if "sslmode=" in query else "require")
    if any(modes):
        kept["sslmode"] = max(filter(None, modes), key=SSL_MODES.index)
    arguments: dict[str, Any] = {}
    # Other drivers' spellings of verify-full trust the system.
    foreign_strict = "verify-full" in modes and "sslmode=verify-full" not in query
    if kept.get("sslrootcert", "system" if foreign_strict else "") == "system":
        arguments["ssl"] = _trust_the_system(kept)
    if "hostaddr" in kept:
        if kept.get("sslmode") == "verify-full" or "ssl" in arguments:
            raise SetupError(
                "DATABASE_URL has hostaddr=, with which the driver cannot check the server's name. "
                "Remove it, or use sslmode=verify-ca."
            )
        start, hosts, end = split_at_hosts(address)
        ports = [port[1] for host in hosts if (port := re.search(r":(\d+)$", host))]
        address, kept["host"] = start + end, kept.pop("hostaddr")
        kept |= {"port": ",".join(ports)} if ports else {}
    return {"dsn": f"{address}?{urlencode(kept)}", **arguments}


def split_at_hosts(address: str) -> tuple[str, list[str], str]:
    found = re.fullmatch(r"(\w+://(?:[^/]*@)?)([^/]*)(.*)", address, re.DOTALL)
    assert found
    return found[1], found[2].split(","), found[3]


def one_for_each_host(dsn: str) -> list[str]:
    """Of several hosts, the bot needs the one that takes writes."""
    address, _, query = dsn.partition("?")
    (start, hosts, end), options = split_at_hosts(address), dict(parse_qsl(query))
    names, ports = options.get("host", "").split(","), options.get("port", "").split(",")
    options.setdefault("target_session_attrs", "read-write")
    if hosts[1:]:
        return [f"{start}{host}{end}?{urlencode(options)}" for host in hosts]
    places = ({"host": name, "port": port or 5432} for name, port in zip(names, cycle(ports)))
    return [f"{address}?{urlencode(options | each)}" for each in places] if names[1:] else [dsn]


def _trust_the_system(options: dict[str, str]) -> ssl.SSLContext:
    """As in libpq, this always checks the server's certificate and its name."""
    context = ssl.create_default_context()
    try:
        if "sslcert" in options:
            password = options.get("sslpassword")
            context.load_cert_chain(options["sslcert"], options.get("sslkey"), password)
        if "sslcrl" in options:
            context.load_verify_locations(options["sslcrl"])
            context.verify_flags |= ssl.VERIFY_CRL_CHECK_CHAIN
    except OSError as error:
        raise SetupError(f"DATABASE_URL names a TLS file that cannot be read: {error}.") from None
    if options.get("ssl_min_protocol_version") == "TLSv1.3":
        context.minimum_version = ssl.TLSVersion.TLSv1_3
    return context
