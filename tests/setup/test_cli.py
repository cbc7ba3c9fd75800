"""`bot.py` as a process: errors, logs, `check` and `demo`."""

import json
import re
import sys

import pytest

from entry.cli import __version__
from playground.simulator import Refusal
from playground.tour import play
from tests.delivery.test_retries import not_http
from tests.helpers import health_becomes, http, text_update
from tests.servers import ROOT, free_port, until


async def test_version_and_help(spawn):
    version, usage = spawn("--version"), spawn("--help")
    assert (await version.exit_code(), version.output.strip()) == (0, __version__)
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


@pytest.mark.needs("greetings")
async def test_logs_have_the_update_id_and_no_secret_or_text(spawn, telegram):
    telegram.privacy_mode = True
    telegram.fail("sendMessage", not_http, times=1)  # aiogram's error for this quotes the URL
    port = free_port()
    bot = spawn(LOG_FORMAT="json", PORT=str(port), PYTHONTZPATH="", TIMEZONE="asia/taipei")
    await health_becomes(port, 200)
    telegram.push(text_update(1, "private words"))
    await until(lambda: len(telegram.made("sendMessage")) == 2)
    assert await bot.stop() == 0
    lines = [json.loads(line) for line in bot.output.splitlines()]
    (retry,) = [line for line in lines if "sendMessage again" in line["event"]]
    assert retry["update_id"] == 1000 and "/bot***/" in retry["event"]
    assert "@reference_bot, by polling" in bot.output and "Privacy mode is on" in bot.output
    assert telegram.token[3:] not in bot.output and "private words" not in bot.output


async def test_a_traceback_hides_secrets_and_survives_a_narrow_console(spawn):
    script = """if True:
        import logging
        from config import cli, logs, settings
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
    bot = spawn("demo", "--once", PYTHONTZPATH="", PYTHONIOENCODING="cp1252", WEEKEND_DAYS="x")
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
    first = spawn("demo", PORT=str(port))
    await first.says(f"http://127.0.0.1:{port}/")
    assert "playground" in (await http("GET", f"http://127.0.0.1:{port}/"))[1]
    second = spawn("demo", PORT=str(port))
    assert await second.exit_code() == 1
    assert second.output.splitlines()[-1].startswith(f"PORT {port}")
    assert await first.stop() == 0
    assert "Traceback" not in first.output + second.output
