"""One bot of each kind, on the built wheel in a clean environment."""

import asyncio
import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.helpers import delivered, http, introduce, press_update, sql, text_update
from tests.processes import BotProcess
from tests.servers import ROOT, free_port, until

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("installed")]

BOTS = Path(__file__).parent / "bots"
KINDS = ["orm", "orm on postgres", "sqlite3", "redis"]
ABOUT_POLLING = ("getMe", "getUpdates", "getWebhookInfo")

IN_C = ("psycopg[binary]", "uvloop")  # they open sockets where Python does not see that


@pytest.fixture(scope="session")
def programs(tmp_path_factory):
    folder, uv = tmp_path_factory.mktemp("installed"), [sys.executable, "-m", "uv", "--quiet"]
    subprocess.run([*uv, "build", "--wheel", "-o", folder, ROOT / "aiogram_keel"], check=True)
    subprocess.run([*uv, "venv", "--python", sys.executable, folder / "venv"], check=True)
    wheel = f"{next(folder.glob('*.whl'))}[postgres,redis,reload,testing]"
    install = ["pip", "install", "--compile", "--python", folder / "venv", wheel, *IN_C]
    subprocess.run([*uv, *install, "-c", ROOT / "requirements-dev.txt"], check=True)
    return folder / "venv" / "bin"


class Owner:
    def __init__(self, programs, telegram, folder):
        self.programs, self.telegram, self.folder = programs, telegram, folder
        self.processes, self.port = [], free_port()

    def launch(self, program, *args, **env):
        command = [str(self.programs / program)]
        empty = {"BOT_TOKEN": None, "TELEGRAM_API_URL": None}  # its own .env has them
        self.processes.append(
            BotProcess(self.telegram, self.folder, *args, command=command, **empty | env)
        )
        return self.processes[-1]

    async def run(self, program, *args, code=0, **env):
        process = self.launch(program, *args, **env)
        assert await process.exit_code() == code, process.output
        return process.output

    async def start(self, is_plain=False):
        process = self.launch("python", "main.py", PLAIN="yes" * is_plain)
        await process.says("Run polling" if is_plain else "Running as")
        return process

    async def say(self, words, chat=1):
        before = len(delivered(self.telegram))
        self.telegram.push(text_update(chat, words))
        await until(lambda: delivered(self.telegram)[before:])
        return delivered(self.telegram)[before]

    async def kept(self):
        return json.loads(await self.run("aiogram-keel", "--app", "main:keel", "failed", "--json"))


@pytest.fixture
async def adopt(programs, telegram, tmp_path, request):
    owner = Owner(programs, telegram, tmp_path / "shop")

    async def adopt(kind):
        for part in ("common", kind.split()[0]):
            shutil.copytree(BOTS / part, owner.folder, dirs_exist_ok=True)
        env = {"BOT_TOKEN": telegram.token, "API": telegram.url, "PORT": owner.port}
        if kind == "redis":
            env["REDIS"] = owner.redis = request.getfixturevalue("redis").url
        if kind == "orm on postgres":
            owner.url = request.getfixturevalue("postgres").create_database()
            env["DATABASE_URL"] = owner.url.replace("postgres:", "postgresql+asyncpg:").split("?")[
                0
            ]
        (owner.folder / ".env").write_text("".join(f"{key}={env[key]}\n" for key in env))
        if kind.startswith("orm"):
            await owner.run("alembic", "upgrade", "head")
        introduce(telegram, 900)
        return owner

    yield adopt
    for process in owner.processes:
        process.kill()


async def converse(owner, chat):
    telegram, first = owner.telegram, len(owner.telegram.calls)
    for words in ("/start", "Ann", "/buy", "/count", "/failed", "anything"):
        await owner.say(words, chat)
    answered = len(telegram.made("answerCallbackQuery"))
    telegram.push(press_update(chat, "tea"))
    await until(lambda: telegram.made("answerCallbackQuery")[answered:])
    calls = (call for call in telegram.calls[first:] if call.method not in ABOUT_POLLING)
    return [
        (call.method, str(sorted(call.params.items())).replace(str(chat), "N")) for call in calls
    ]


@pytest.mark.parametrize("kind", KINDS)
async def test_it_makes_the_same_calls_survives_kills_and_goes_back(adopt, telegram, kind):
    owner = await adopt(kind)
    bot = await owner.start(is_plain=True)
    expected = await converse(owner, 5551)
    await bot.stop()
    bot = await owner.start()
    assert await converse(owner, 5552) == expected and len(expected) == 7
    assert (await http("GET", f"http://127.0.0.1:{owner.port}/"))[0] == 404  # its own server
    assert all(line.startswith("own ") for line in bot.output.splitlines())

    def counts():
        return [text for text in delivered(telegram) if text.startswith("Count")]

    sees_commits = kind.startswith("orm")
    for chat, moment in ((1, "before"), (2, "after")):
        (owner.folder / moment).touch()
        telegram.push(text_update(chat, "/buy"))
        telegram.push(text_update(chat, "/count"))  # it is waiting at the kill
        assert await bot.exit_code() == -9
        bot = await owner.start()
        await until(lambda done=chat: counts()[done + 1 :])
    assert counts()[2:] == [f"Count {int(sees_commits)}", "Count 1"]
    kept = [(each["chat_id"], each["error"], each["marked"]) for each in await owner.kept()]
    assert kept == [(2, "Interrupted", sees_commits), (1, "Interrupted", False)][: 2 - sees_commits]
    await until(lambda: any("Interrupted in bot.handlers.buy" in t for t in delivered(telegram)))

    for _ in range(3):
        telegram.push(text_update(3, "/buy"))
    await until(lambda: not telegram.queue or "Charged 2" in delivered(telegram))
    assert await bot.stop() == 0 and bot.output.endswith("returned\n")
    await owner.start(is_plain=True)
    assert await owner.say("/count", 3) == "Count 3"

    if kind == "orm on postgres":
        query = "SELECT schemaname, tablename FROM pg_tables WHERE schemaname IN ('keel', 'public')"
        tables = await sql(owner.url, query)
        assert {n for s, n in tables if s == "public"} == {"alembic_version", "charges"}
        assert ("keel", "updates") in tables and ("keel", "bans") not in tables
    assert (owner.folder / "keel.db").exists() != sees_commits
    if sees_commits:
        assert "a1 (head)" in await owner.run("alembic", "current")


async def test_a_bug_is_told_tested_and_retried(adopt, telegram):
    owner = await adopt("sqlite3")
    (owner.folder / "broken").touch()
    bot = await owner.start()
    assert f"Keel keeps its data in {owner.folder}/keel.db" in bot.output
    alert = await owner.say("/bug")  # and no apology before it
    assert "1 × KeyError in bot.handlers.bug" in alert and "aiogram-keel failed" in alert
    assert "bot/handlers.py:" in await owner.say("/failed", 900)
    test = await owner.run("aiogram-keel", "--app", "main:keel", "failed", "test", "1")
    (owner.folder / "test_bug.py").write_text(test)
    assert "KeyError: 'price'" in await owner.run("pytest", "-q", "test_bug.py", code=1)
    (owner.folder / "broken").unlink()
    assert "1 of 1" in await owner.run("python", "-m", "aiogram_keel", "failed", "retry", "--all")
    assert delivered(telegram)[-1] == "Mended"


@pytest.mark.parametrize("kind", KINDS)
async def test_its_tests_pass_and_touch_nothing_real(adopt, telegram, kind):
    owner = await adopt(kind)
    before = {path: path.read_bytes() for path in owner.folder.glob("*.db")}
    assert "4 passed" in await owner.run("pytest", "-q", "tests/check_bot.py")
    assert {path: path.read_bytes() for path in owner.folder.glob("*.db")} == before
    assert telegram.calls == []
    if kind == "orm on postgres":
        assert await sql(owner.url, "SELECT count(*) FROM charges") == [(0,)]
    if kind == "redis":
        assert subprocess.check_output(["redis-cli", "-u", owner.redis, "dbsize"]) == b"0\n"


REACHING_OUT = """
import asyncio, socket, sqlite3
import psycopg, pytest, storage, uvloop

uvloop.install()

async def test_psycopg():
    place = storage.fsm.redis.connection_pool.connection_kwargs
    url = "postgresql://{host}:{port}/shop".format(**place)
    with pytest.raises(RuntimeError, match="may not open the server"):
        psycopg.connect(url)
    with pytest.raises(RuntimeError, match="may not open the server"):
        await psycopg.AsyncConnection.connect(host=place["host"], port=place["port"])

async def test_its_server():
    with pytest.raises(Exception, match="may not open the server at 127.0.0.1.*settings.env"):
        await storage.fsm.redis.set("goods", 1)

def test_its_file():
    with pytest.raises(RuntimeError, match="may not open the SQLite file .*live.db"):
        sqlite3.connect("live.db")

def test_what_the_test_has_made(tmp_path):
    sqlite3.connect(tmp_path / "mine.db")
    with socket.create_server(("127.0.0.1", 0)) as server:
        socket.create_connection(server.getsockname()).close()
"""


async def test_a_real_server_or_file_is_refused_unless_the_plugin_is_off(adopt):
    owner = await adopt("redis")
    (owner.folder / "test_it.py").write_text(REACHING_OUT)
    assert "4 passed" in await owner.run("python", "-m", "pytest", "-q", "test_it.py")
    assert not (owner.folder / "live.db").exists()
    (owner.folder / "pytest.ini").unlink()
    (owner.folder / "test_it.py").write_text(
        "import sys\ndef test_it(request):\n    assert 'aiogram' not in sys.modules"
    )
    assert "1 passed" in await owner.run("pytest", "-q", "test_it.py")


@pytest.mark.parametrize(
    ("kind", "change", "words"),
    [
        ("orm", "", ["ok       The commits of your sessions carry marks"]),
        (
            "orm",
            'del FOR_KEEL["sessions"]',
            ["warning  Your engine for sqlite+aiosqlite:///shop.db"],
        ),
        ("redis", "", ["warning  FSM state in RedisStorage", "warning  Heroku erases"]),
    ],
)
async def test_check_looks_at_the_adoption(adopt, kind, change, words):
    owner = await adopt(kind)
    with (owner.folder / "storage" / "__init__.py").open("a") as file:
        file.write(change)
    output = await owner.run("aiogram-keel", "--app", "main:keel", "check", DYNO="web.1")
    assert all(each in output for each in words), output
    assert not (owner.folder / "keel.db").exists()


async def test_an_app_that_cannot_be_loaded_gets_one_line(adopt):
    owner = await adopt("sqlite3")
    (owner.folder / "eager.py").write_text("import asyncio, main\nasyncio.run(main.keel.serve())")
    (owner.folder / "wrong.py").write_text("import main\nmain.Keel(main.dp, main.bot, admins=[1])")
    calling = "import main\nasync def build():\n    await main.bot.delete_webhook(True)"
    (owner.folder / "calling.py").write_text(calling)
    cases = {
        "mian:keel": "No module named 'mian'",
        "main": "MODULE:NAME",
        "main:dp": "is no Keel",
        "main:app": "keel = Keel(dp, bot)",
        "calling:build": "At calling.py:3: It calls deleteWebhook",
        "eager:keel": "__main__",
        "wrong:keel": "At wrong.py:2: Keel has no setting admins. Did you mean admin_ids?",
    }
    runs = (owner.run("aiogram-keel", "--app", app, "check", code=1) for app in cases)
    for output, words in zip(await asyncio.gather(*runs), cases.values(), strict=True):
        assert words in output and output.count("\n") == 1
    alone = await owner.run("python", "wrong.py", code=1)
    assert alone == "Keel has no setting admins. Did you mean admin_ids?\n"


async def test_a_role_that_may_not_create_the_schema_gets_one_line(adopt):
    owner = await adopt("orm on postgres")
    await sql(owner.url, role := f"CREATE ROLE shop{owner.port} LOGIN")
    env = owner.folder / ".env"
    env.write_text(env.read_text().replace("//bot:", f"//{role.split()[2]}:"))
    output = await owner.run("python", "main.py", code=1)
    (line,) = (each for each in output.splitlines() if not each.startswith("own alembic"))
    assert "CREATE SCHEMA keel AUTHORIZATION" in line and "pg-password" not in line
    await sql(owner.url, f"CREATE SCHEMA keel AUTHORIZATION {role.split()[2]}")
    assert await (await owner.start()).stop() == 0


async def test_the_playground_reloads_it_and_names_its_database(adopt, telegram):
    owner, port = await adopt("sqlite3"), free_port()
    demo = owner.launch("aiogram-keel", "--app", "main:keel", "demo", "--port", str(port))
    await demo.says("Now try it yourself")
    assert f"opens the SQLite file {owner.folder}/shop.db" in demo.output
    assert "opens the server" not in demo.output

    async def said(text):
        action = {"who": "bob", "where": "private", "kind": "text", "text": text}
        action["language"] = "en"
        return (await http("POST", f"http://127.0.0.1:{port}/act", json=action))[1]

    assert "What" in await said("hello")
    handlers = owner.folder / "bot" / "handlers.py"
    handlers.write_text(handlers.read_text().replace('"What"', '"Changed"'))
    await demo.says("Reloading")
    assert "Changed" in await said("hello")
    assert await demo.stop() == 0 and telegram.calls == []
    assert not (owner.folder / "keel.db").exists()
