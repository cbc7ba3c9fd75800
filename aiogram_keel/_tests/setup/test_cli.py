"""`bot.py` as a process: errors, logs, `check` and `demo`."""

import json
import os
import re
import subprocess
import sys

import pytest

from aiogram_keel._tests.delivery.test_retries import not_http
from aiogram_keel.testing import Refusal
from config.project import VERSION
from config.tour import play
from tests.helpers import TEST_ENV, env_for, health_becomes, http, text_update
from tests.processes import PYTHON
from tests.servers import ROOT, clean_environment, free_port, until


async def test_version_and_help(spawn):
    version, usage = spawn("--version"), spawn("--help")
    assert (await version.exit_code(), version.output.strip()) == (0, VERSION)
    assert await usage.exit_code() == 0 and "--env-file" in usage.output


async def test_bad_settings_get_a_line_each(spawn, tmp_path):
    (tmp_path / "other.env").write_text("PORT=eighty")
    bot = spawn("--env-file", "other.env", BOT_TOKEN="")
    assert await bot.exit_code() == 1
    port, token = bot.output.splitlines()
    assert port.startswith("PORT") and token.startswith("BOT_TOKEN") and "demo" in token


async def test_a_rejected_token_is_a_bad_setting(spawn):
    bot = spawn(BOT_TOKEN="42:revoked")
    assert await bot.exit_code() == 1
    assert bot.output.splitlines()[-1].startswith("BOT_TOKEN was rejected")
    assert "Traceback" not in bot.output and "42:revoked" not in bot.output


async def test_logs_have_the_update_id_and_no_secret_or_text(spawn, telegram):
    telegram.privacy_mode = True
    telegram.fail("sendMessage", not_http, times=1)  # aiogram's error for this quotes the URL
    port = free_port()
    bot = spawn(LOG_FORMAT="json", PORT=str(port))
    await health_becomes(port, 200)
    telegram.push(text_update(1, "/private words"))
    await until(lambda: len(telegram.made("sendMessage")) == 2)
    assert await bot.stop() == 0
    lines = [json.loads(line) for line in bot.output.splitlines()]
    (retry,) = [line for line in lines if "sendMessage again" in line["event"]]
    assert retry["update_id"] == 1000 and "/bot***/" in retry["event"]
    assert f"Listening on 127.0.0.1:{port}" in bot.output and "HOST is" not in bot.output
    assert "@reference_bot, by polling" in bot.output and "Privacy mode is on" in bot.output
    assert telegram.token[3:] not in bot.output and "private words" not in bot.output


async def test_a_traceback_hides_secrets_and_survives_a_narrow_console(spawn):
    script = """if True:
        import logging
        from aiogram_keel import _logs as logs
        from config import settings
        from aiogram_keel._cli import main as cli
        cli.prepare_process()
        loaded = settings.load(settings.Settings)
        logs.setup_logging(loaded)
        token = loaded.bot_token
        logging.info("%d", token)
        try:
            raise ValueError("\\N{GAME DIE}", loaded.proxy_url, loaded.secret_token, token)
        except ValueError:
            logging.exception("failed")
    """
    env = {"PROXY_URL": "http://ann:hunter2@127.0.0.1:9", "PYTHONIOENCODING": "cp1252"}
    bot = spawn(command=[sys.executable, "-c", script], PYTHONPATH=str(ROOT), **env)
    assert await bot.exit_code() == 0
    assert "'http://ann:***@127.0.0.1:9', '***', '***')" in bot.output
    assert "simulated" not in bot.output


async def test_check_reports_and_changes_nothing(spawn, telegram, tmp_path):
    telegram.privacy_mode = True
    await telegram.queue.set_webhook({"url": f"http://127.0.0.1:{free_port()}/old"})
    telegram.push(text_update(1, "waiting"))
    await until(lambda: telegram.queue.last_error)
    bot = spawn("check")
    assert await bot.exit_code() == 0
    for words in ("@reference_bot", "/setprivacy", "waiting: 1", "Connection refused", "created"):
        assert words in bot.output
    assert [call.method for call in telegram.calls] == ["getMe", "getWebhookInfo"]
    assert not (tmp_path / "data").exists()


async def test_check_fails_with_a_cure_for_each_problem(spawn):
    nowhere = f"a:hunter2@127.0.0.1:{free_port()}"
    urls = {"DATABASE_URL": f"postgres://{nowhere}/bot", "REDIS_URL": f"redis://{nowhere}"}
    bot = spawn("check", BOT_TOKEN="42:revoked", **urls)
    assert await bot.exit_code() == 1
    assert re.findall(r"FAILED +(\w+)", bot.output) == ["BOT_TOKEN", "DATABASE_URL", "REDIS_URL"]
    assert "hunter2" not in bot.output


async def test_the_tour_needs_no_settings_and_survives_windows_defaults(spawn, telegram, tmp_path):
    (tmp_path / ".env").write_text("not a setting at all")
    windows = {"PYTHONTZPATH": "", "PYTHONIOENCODING": "cp1252", "TIMEZONE": "x"}
    bot = spawn("demo", "--once", command=PYTHON, LOW_MEMORY="true", **windows)
    assert await bot.exit_code() == 0, bot.output
    assert bot.output.endswith("Every step got its answer.\n")
    assert not telegram.calls and not (tmp_path / "data").exists()


async def test_the_tour_notices_a_wrong_answer(start, capsys):
    world = await start()
    world.telegram.fail("sendMessage", Refusal(403, "Forbidden"), chat_id=5000000002)
    assert await play(world) == 1
    assert "!!! expected: Too fast" in capsys.readouterr().out


async def test_the_demo_serves_its_page_and_names_a_busy_port(spawn):
    port = free_port()
    first = spawn("demo", "--no-tour", PORT=str(port))
    await first.says(f"http://127.0.0.1:{port}/")
    assert "Every step" not in first.output
    assert "playground" in (await http("GET", f"http://127.0.0.1:{port}/"))[1]
    second = spawn("demo", "--no-tour", PORT=str(port))
    assert await second.exit_code() == 1
    assert second.output.splitlines()[-1].startswith(f"PORT {port}")
    assert await first.stop() == 0
    assert "Traceback" not in first.output + second.output


async def test_the_page_opens_however_the_tour_went(spawn):
    demo = spawn("demo", PORT=str(free_port()), tune={"config.tour.tr": str})
    await demo.says("Now try it yourself")
    assert "no fitting answer" in demo.output


def test_a_reader_that_leaves_gets_no_traceback(tmp_path):
    reading, writing = os.pipe()
    os.close(reading)
    env = clean_environment() | TEST_ENV
    options = {"cwd": tmp_path, "env": env | {"LOW_MEMORY": "true"}, "stderr": subprocess.PIPE}
    done = subprocess.run([*PYTHON, "demo", "--once"], stdout=writing, **options)
    os.close(writing)
    assert (done.returncode, done.stderr) == (0, b"")


@pytest.mark.parametrize("version", [(3, 10, 14), (3, 15, 0)])
async def test_a_python_that_aiogram_does_not_support_gets_one_line(spawn, version):
    script = f"import runpy, sys; sys.version_info = {version}; sys.argv = ['bot.py', 'check']; "
    script += f"runpy.run_path({PYTHON[1]!r}, run_name='__main__')"
    bot = spawn(command=[sys.executable, "-c", script], PYTHONPATH=str(ROOT))
    assert await bot.exit_code() == 1
    (line,) = bot.output.splitlines()
    assert line.startswith("Python 3.11 to 3.14 is needed")


@pytest.mark.parametrize("args", [[], ["check"]])
async def test_an_old_sqlite_is_refused_at_once(spawn, tmp_path, args):
    bot = spawn(*args, tune={"sqlite3.sqlite_version_info": (3, 34, 1)})
    assert await bot.exit_code() == 1
    assert bot.output.count("3.35 or newer is needed") == 1 and not (tmp_path / "data").exists()


async def test_it_warns_of_a_loopback_webhook_and_of_a_disk_that_is_erased(spawn):
    bot = spawn(DYNO="web.1", TIMEZONE="asia/taipei", **env_for("webhook"))
    await bot.says()
    assert "HOST is 127.0.0.1" in bot.output and "Heroku erases this disk" in bot.output
