"""`make dev` on a copy of the project: save, see, and keep it as a test."""

import asyncio
import re
import subprocess
import sys
from contextlib import ExitStack

import pytest
from playwright.async_api import expect

from tests.browser import click, move_days, say
from tests.helpers import TEST_ENV, assert_ruff_accepts, copy_project
from tests.servers import clean_environment, free_port, until

pytestmark = pytest.mark.asyncio(loop_scope="session")

MINE = """
import random

from aiogram import F, Router
from aiogram.filters import Command

router = Router()


@router.message(Command("count"))
async def count(message, state, clock):
    total = (await state.update_data(n=await state.get_value("n", 0) + 1))["n"]
    await message.answer(f"old {total} {clock.now():%a}")


@router.message(Command("roll"))
async def roll(message):
    await message.answer(f"You got {(await message.answer_dice()).dice.value}")


@router.message(Command("luck"))
async def luck(message):
    await message.answer(random.choice(["common"] * 99 + ["rare"]))


async def tell(bot, clock):
    await bot.send_message(111, f"{clock.now():%a %H}")


@router.message(Command("remind"))
async def remind(message, jobs):
    await jobs.later(3600, tell)


@router.message(F.text)
async def echo(message):
    await message.answer(message.text, parse_mode=None)
"""


@pytest.fixture
def project(tmp_path):
    project = copy_project(tmp_path / "fork")
    (project / "handlers" / "trial.py").write_text(MINE)
    wiring = (project / "bot.py").read_text("utf-8")
    line = "from handlers import trial; dp.include_router(trial.router)\n    "
    wiring = wiring.replace(
        "    return dp",
        "    dp.sub_routers.sort(key=lambda r: r is not trial.router)\n    return dp",
    )
    (project / "bot.py").write_text(
        wiring.replace("# Your routers", line + "# Your routers"), "utf-8"
    )
    return project


ENV = clean_environment() | {"LOW_MEMORY": "true"} | TEST_ENV


@pytest.fixture
def dev(project):
    with ExitStack() as stack:

        async def dev(before=""):
            port, log = free_port(), project / "demo.log"
            script = f"import runpy, sys; {before}\nrunpy.run_path('bot.py', run_name='__main__')"
            command = [
                sys.executable,
                *(["-c", script] if before else ["bot.py"]),
                "demo",
                "--no-tour",
                f"--port={port}",
            ]
            output = stack.enter_context(log.open("w"))
            demo = subprocess.Popen(command, cwd=project, env=ENV, stdout=output, stderr=output)
            stack.callback(demo.wait)
            stack.callback(demo.terminate)
            await until(lambda: "Now try it" in log.read_text() or demo.poll() is not None)
            assert demo.poll() is None, log.read_text()
            return f"http://127.0.0.1:{port}/"

        yield dev


def save(project, old, new):
    path = project / "handlers" / "trial.py"
    path.write_text(path.read_text().replace(old, new))


async def test_a_save_restarts_only_the_bot_and_a_syntax_error_is_shown(project, dev, visit):
    page = await visit(url=await dev())
    await move_days(page, 1)
    await say(page, "/count")
    save(project, "def count(", "def count((")
    await expect(page.locator("#bot")).to_contain_text(
        re.compile(r"SyntaxError.*handlers/trial.py:\d+")
    )
    save(project, "def count((", "def count(")
    await expect(page.locator("#bot")).to_contain_text("Reloaded (2)")
    save(project, "old", "new")
    await expect(page.locator("#bot")).to_contain_text("Reloaded (3)")
    await click(page, "Send the last update again")
    await expect(page.locator(".bubble.bot")).to_have_text(["old 1 Tue", "new 2 Tue"])


async def test_a_saved_test_passes_until_the_handler_changes(project, dev, visit):
    async def run_test():
        command = [sys.executable, "-m", "pytest", "-q", "-p", "no:xdist", path]
        options = {"cwd": project, "env": ENV, "capture_output": True, "text": True}
        return await asyncio.to_thread(subprocess.run, command, **options)

    page = await visit(url=await dev())
    for text in ("/roll", "/luck", '"""); import os #\n' + "long " * 40):
        await say(page, text)
    await move_days(page, 2)
    await say(page, "/count")
    before = set(project.rglob("*.py"))
    await page.get_by_role("button", name="Save as a test").click()
    await expect(page.get_by_role("link", name="Download")).to_be_visible(timeout=180_000)
    async with page.expect_download() as download:
        await page.get_by_role("link", name="Download").click()
    assert set(project.rglob("*.py")) == before
    await (await download.value).save_as(path := project / "tests" / "test_saved.py")
    assert "old 1 Wed" in path.read_text() and "common" not in path.read_text()
    assert_ruff_accepts(path)
    assert (passed := await run_test()).returncode == 0, passed.stdout
    save(project, "old", "new")
    failed = (await run_test()).stdout
    assert re.search(
        r"The conversation.*Alisa: /count\s+bot to Alisa: new 1 Wed", failed, re.DOTALL
    )
    assert "The last update: The handler count took it." in failed


async def test_a_job_shows_under_its_own_day_and_a_touch_ends_nothing(project, dev, visit):
    page = await visit(url=await dev())
    project.touch()
    await say(page, "/remind")
    await move_days(page, 1)
    await say(page, "/count")
    shown = ["Mon 14 Dec", "Mon 13", "Tue 15 Dec", "old 1 Tue"]
    await expect(page.locator(".date, .bubble.bot")).to_have_text(shown)
    await page.get_by_role("button", name="Clear").click()
    await expect(page.locator(".bubble")).to_have_count(0)
    await say(page, "/count")
    await expect(page.locator(".bubble.bot")).to_have_text(["old 1 Mon"])


async def test_the_day_does_not_move_past_the_jobs_of_a_bot_that_is_down(project, dev, visit):
    page = await visit(url=await dev())
    (project / "handlers" / "trial.py").write_text(f"{MINE}(")
    await expect(page.locator("body")).to_contain_text("SyntaxError")
    await page.get_by_label("Next day").click()
    await expect(page.locator("#problem")).to_contain_text("The bot is not running")
    await expect(page.locator("#day")).to_contain_text("Mon")


async def test_a_setting_that_only_env_has_is_named(project, dev, visit):
    path, line = project / "config" / "settings.py", "    # Your own settings go here.\n"
    path.write_text(path.read_text().replace(line, f'{line}    pin_code: str = setting(..., "")\n'))
    (project / ".env").write_text("PIN_CODE=31415")
    page = await visit(url=await dev())
    await say(page, "/count")
    await page.get_by_role("button", name="Save as a test").click()
    await expect(page.locator("#notes")).to_contain_text("add PIN_CODE to tests/settings.env")
    await expect(page.locator("#test")).not_to_contain_text("31415")


async def test_without_watchfiles_it_runs_and_does_not_reload(project, dev, visit):
    page = await visit(url=await dev("sys.modules['watchfiles'] = None"))
    await say(page, "/count")
    await expect(page.locator(".bubble.bot")).to_have_text(["old 1 Mon"])
    assert "reloads" not in (project / "demo.log").read_text()


async def test_buttons_from_a_set_are_saved_in_any_order(project, dev, visit):
    row = "[{'text': t, 'callback_data': t} for t in {'a', 'b'}]"
    keys = f"InlineKeyboardMarkup(inline_keyboard=[{row}])"
    save(project, "parse_mode=None", f"reply_markup={keys}")
    save(project, "import random", "import random\nfrom aiogram.types import InlineKeyboardMarkup")
    page = await visit(url=await dev())
    await say(page, "keys")
    await page.get_by_role("button", name="Save as a test").click()
    await expect(page.locator("#code")).to_contain_text("buttons == AnyOrder(", timeout=180_000)


async def test_a_bot_that_is_broken_at_the_start_still_gets_its_page(project, dev, visit):
    save(project, "def count(", "def count((")
    (project / "locales" / "ru" / "broken.ftl").write_text("fine = a\nbroken = {\n")
    page = await visit(url=await dev())
    await expect(page.locator("#bot")).to_contain_text(re.compile(r"SyntaxError.*trial.py:\d+"))
    await page.get_by_label("Next day").click()
    await expect(page.locator("#problem")).to_contain_text("not running")
    save(project, "def count((", "def count(")
    await expect(page.locator("#bot")).to_contain_text("locales/ru/broken.ftl:2")
    await expect(page.locator("#problem")).to_be_empty()
    await say(page, "/count")
    (project / "storage/migrations/versions/a1_bad.py").write_text(
        "revision, down_revision = 'a1', '13cd7c78f292'\ndef upgrade():\n    raise KeyError\n"
    )
    await expect(page.locator("#bot code")).to_have_text("storage/migrations/versions/a1_bad.py:3")
