import codecs
import re
import sys

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from aiogram_keel import SetupError
from aiogram_keel._playground.conversation._settings import NOT_FOLLOWED, followed_settings
from aiogram_keel._settings.model import Address, load
from aiogram_keel._settings.values import Rate
from config import PROJECT
from config.settings import Settings
from tests.helpers import TEST_SETTINGS
from tests.servers import ROOT

CLEAN = "# Настройки бота\nBOT_TOKEN=42:secret-part\nADMIN_IDS=1,2\nTIMEZONE=Europe/Berlin\n"


@pytest.fixture(autouse=True)
def env_file(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    for name in Settings.model_fields:
        monkeypatch.delenv(name.upper(), raising=False)
    for name in TEST_SETTINGS.keys() - {"parse_mode"}:  # a fork's required settings
        monkeypatch.setenv(name.upper(), TEST_SETTINGS[name])
    return tmp_path / ".env"


@pytest.fixture
def read(env_file):
    def read(**values):
        lines = [
            f"{name}={value}" for name, value in {"BOT_TOKEN": "42:secret-part", **values}.items()
        ]
        env_file.write_text("\n".join(lines), "utf-8")
        return load(Settings)

    return read


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode(),
        CLEAN.encode("utf-8-sig"),
        CLEAN.partition("\n")[2].encode("utf-8-sig"),
        CLEAN.replace("\n", "\r\n").encode(),
        CLEAN.replace("\n", "\r").encode(),
        CLEAN.replace("\n", "\r\n").encode("utf-16"),
        codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
        CLEAN.encode("utf-16-le"),
        CLEAN.encode("utf-32"),
        b"# from the example\n" + CLEAN.encode("utf-16"),
        CLEAN.encode("cp1251"),
        CLEAN.encode("cp866"),
        "export BOT_TOKEN = '42:secret-part' # mine\n  ADMIN_IDS=1; 2,\n"
        "TIMEZONE=“europe/berlin”\u00a0\nPORT= # none".encode(),
    ],
)
def test_a_file_as_people_save_it(env_file, content):
    env_file.write_bytes(content)
    settings = load(Settings)
    assert (settings.bot_token, settings.admin_ids) == ("42:secret-part", {1, 2})
    assert (settings.timezone.key, settings.port) == ("Europe/Berlin", None)


def test_the_environment_wins_even_as_docker_passes_it(read, monkeypatch):
    monkeypatch.setenv("BOT_TOKEN", '"7:other"\r')
    monkeypatch.setenv("METRICS_PORT", "")
    monkeypatch.setenv("PORT", "81 # mine")
    settings = read(METRICS_PORT=5)
    assert (settings.bot_token, settings.metrics_port, settings.port) == ("7:other", 5, 81)


@pytest.mark.parametrize(
    ("name", "text", "value"),
    [
        ("ADMIN_IDS", "[1, 2 3;5000000001]", {1, 2, 3, 5000000001}),
        ("PARSE_MODE", "html", "HTML"),
        ("PARSE_MODE", "None", None),
        ("HANDLER_TIMEOUT", "2.5", 2.5),
        ("DATABASE_URL", "postgres://u@/d?host=/run/pg", "postgresql://u@/d?host=/run/pg"),
        ("DATABASE_URL", "jdbc:postgresql://a:1,b:2/d", "postgresql://a:1,b:2/d"),
        ("RATE_LIMIT", "", Rate(20, 10)),
        ("RATE_LIMIT", "5 per Minute", Rate(5, 60)),
        ("RATE_LIMIT", "OFF", None),
        ("DEFAULT_LANGUAGE", "RU", "ru"),
        ("LOG_LEVEL", "debug", "DEBUG"),
        ("DROP_PENDING_UPDATES", "True", True),
        ("DATABASE_URL", "postgres://a:p${x}@h/d", "postgresql://a:p${x}@h/d"),
        ("DATABASE_URL", "sqlite+aiosqlite:////srv/bot.db", "sqlite:////srv/bot.db"),
    ],
)
def test_values(read, name, text, value):
    assert getattr(read(**{name: text}), name.lower()) == value


@pytest.mark.parametrize(
    ("name", "text", "cure"),
    [
        ("BOT_TOKEN", "hunter2", "@BotFather"),
        ("BOT_TOKEN", "", "demo"),
        ("WEBHOOK_SECRET", "a:b+c=", "A-Z, a-z, 0-9, _ and -"),
        ("TELEGRAM_API_URL", "localhost:8081/", "http://"),
        ("WEBHOOK_URL", "http://example.org/hook", "https://"),
        ("WEBHOOK_URL", "https://example.org:8080/hook", "8443"),
        ("ADMIN_IDS", "1,@ann,@bob", "numbers"),
        ("TIMEZONE", "Mars/Olympus", "IANA"),
        ("PARSE_MODE", "Markdown", "HTML or none"),
        ("HANDLER_TIMEOUT", "-1", "seconds"),
        ("TELEGRAM_API_LOCAL", "yes", "TELEGRAM_API_URL"),
        ("DEFAULT_LANGUAGE", "klingon", "locales/"),
        ("RATE_LIMIT", "0/0seconds", "20/10seconds"),
        ("PORT", "80800", "65535"),
        ("DATABASE_URL", "mysql://a:hunter2@h/d", "postgresql://"),
        ("DATABASE_URL", "postgres://a:hunter2/x@h/d", "postgresql://"),
        ("DATABASE_URL", "sqlite:///:memory:", "file"),
        ("PROXY_URL", "socks5://a:hunter2@h", "port"),
        ("REDIS_URL", "localhost", "redis://"),
    ],
)
def test_a_bad_value_gets_one_line_with_its_name_and_cure_and_not_the_value(read, name, text, cure):
    with pytest.raises(SetupError) as error:
        read(**{name: text})
    (line,) = str(error.value).splitlines()
    assert line.startswith(name) and cure in line
    assert "hunter2" not in line and (not text or text not in line)


def test_all_problems_come_at_once(read):
    with pytest.raises(SetupError) as error:
        read(PORT="x", TIMEZONE="x", LOG_FORMAT="x")
    assert [line.split()[0] for line in error.value.args] == ["PORT", "TIMEZONE", "LOG_FORMAT"]


def test_metrics_never_share_the_webhooks_port(read):
    with pytest.raises(SetupError, match="METRICS_PORT"):
        read(WEBHOOK_URL="https://example.org", METRICS_PORT=8080)


@pytest.mark.parametrize(
    ("module", "name", "url", "extra"),
    [
        ("asyncpg", "DATABASE_URL", "postgres://h/d", "postgres"),
        ("redis", "REDIS_URL", "redis://h", "redis"),
    ],
)
def test_a_missing_extra_gets_the_install_command(read, monkeypatch, module, name, url, extra):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(SetupError, match=rf'^{name} .*pip install "\.\[{extra}\]"'):
        read(**{name: url})


def test_a_near_miss_gets_the_right_spelling(read, capsys):
    read(ADMIN_ID=1, webhook_secret="hunter2", POSTGRES_PASSWORD="x")
    warnings = capsys.readouterr().err
    assert re.findall(r"mean (\w+)", warnings) == ["ADMIN_IDS", "WEBHOOK_SECRET"]
    assert "hunter2" not in warnings


def test_a_key_of_the_owners_gets_no_warning(read, capsys, monkeypatch, tmp_path):
    (tmp_path / "db.py").write_text('path = os.getenv("WEBHOOK_PATH")')
    monkeypatch.setattr(PROJECT, "root", tmp_path)
    read(DB_PORT=5432, DB_HOST="db", ADMIN_BOT_TOKEN="x", WEBHOOK_PATH="/hook", WEBHOOK_URI="x")
    assert re.findall(r"Warning: (\w+)", capsys.readouterr().err) == ["WEBHOOK_URI"]


@pytest.mark.parametrize("line", ["BOT_TOKEN: 42:hunter2", "42:hunter2", 'BOT_TOKEN="42:hunter2'])
def test_a_broken_line_is_named_by_its_number(env_file, line):
    env_file.write_text(f"PORT=1\n\n\n{line}\n")
    with pytest.raises(
        SetupError, match=r"^\.env, line 4: write it as NAME=value, with quotes closed\.$"
    ):
        load(Settings)


def test_a_named_file_must_exist(tmp_path):
    with pytest.raises(SetupError, match=r"Cannot read .*absent"):
        load(Settings, tmp_path / "absent")


def test_the_demo_takes_the_address_and_the_parse_mode_but_no_token_or_server(env_file):
    env_file.write_text("BOT_TOKEN=bad\nTIMEZONE=bad\nPORT=81\nREDIS_URL=x\nPARSE_MODE=HTML")
    assert dict(load(Address)) == {"host": "127.0.0.1", "port": 81}
    assert followed_settings() == TEST_SETTINGS | {"parse_mode": "HTML"}


@pytest.mark.parametrize(
    ("written", "read_as"),
    [
        ("a-${PART}-b", "a-from-file-b"),
        ('"${OUTER}"', "from-outside"),
        ("${ABSENT:-spare}", "spare"),
        ("'${PART}'", "${PART}"),
        ('"We are #1" # a comment', "We are #1"),
        ("'It is \"ours\"'", 'It is "ours"'),
        ("a#b # a comment", "a#b"),
    ],
)
def test_names_are_expanded_and_quotes_keep_a_hash(read, monkeypatch, capsys, written, read_as):
    monkeypatch.setenv("OUTER", "from-outside")
    assert str(read(PART="from-file", SSL_CERT_FILE=written).ssl_cert_file) == read_as
    assert "${" not in capsys.readouterr().err


def test_docker_passes_quotes_and_an_unset_name_stays_with_a_warning(read, monkeypatch, capsys):
    monkeypatch.setenv("SSL_CERT_FILE", '"We are #1"\r')
    settings = read(DATABASE_URL="postgresql://bot:${DB_PASSWORD}@db/bot")
    assert str(settings.ssl_cert_file) == "We are #1"
    assert settings.database_url == "postgresql://bot:${DB_PASSWORD}@db/bot"
    assert "DATABASE_URL uses ${DB_PASSWORD}, which is not set" in capsys.readouterr().err


def test_secrets(read):
    settings = read(DATABASE_URL="postgres://a:p%40ss@h/d?password=second")
    assert {"secret-part", "p%40ss", "p@ss", "second", settings.secret_token} <= settings.secrets()
    assert "secret-part" not in f"{settings} {settings!r} {settings.secret_token}"
    assert settings.secret_token != read(BOT_TOKEN="42:another").secret_token


def test_the_example_explains_every_setting_and_shows_its_default(env_file, read):
    defaults = read()
    example = (ROOT / ".env.example").read_text("utf-8")
    explained = re.findall(r"^# [^=\n]+\.\n(?:# )?([A-Z_]+)=", example, re.MULTILINE)
    known = {name.upper() for name in Settings.model_fields}
    assert (
        {name.upper() for name in (*NOT_FOLLOWED, "parse_mode")} & known <= set(explained) <= known
    )
    env_file.write_text(re.sub(r"(?m)^# ([A-Z_]+=)", r"\1", example) + "BOT_TOKEN=42:secret-part")
    assert load(Settings) == defaults.model_copy(update={"foreign_keys": True})


LINES = st.tuples(
    st.sampled_from([name.upper() for name in Settings.model_fields]),
    st.sampled_from(["", "http://", "https://a:", "postgres://", "redis://[", "sqlite:///", "1/"]),
    st.text(max_size=12),
).map(lambda parts: "BOT_TOKEN=1:a\n{}={}{}".format(*parts).encode())


@given(st.binary() | LINES)
@example(b"BOT_TOKEN=1:a\nPORT=" + b"9" * 5000)
def test_any_bytes_give_settings_or_a_clear_message(env_file, content):
    env_file.write_bytes(content)
    try:
        assert load(Settings).secrets()
    except SetupError as error:
        assert all(re.match(r"[A-Z_]+ .+\.|\.env, line \d+: ", line) for line in error.args)
