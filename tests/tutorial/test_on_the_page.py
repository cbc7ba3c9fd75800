import re

import pytest
from playwright.async_api import expect

from tests.browser import click, go_to, last_reply, move_days, say
from tests.helpers import tr

pytestmark = pytest.mark.asyncio(loop_scope="session")


@pytest.mark.needs("greetings")
async def test_a_greeting_with_its_trace_that_survives_a_reload(page):
    await page.get_by_label("Language").select_option("ru")
    await say(page, "Привет")
    await page.reload()
    await expect(last_reply(page)).to_contain_text("Алиса")
    await expect(page.locator("li.handler")).to_contain_text(
        re.compile(r"handlers/greetings.py:\d+")
    )
    await expect(page.locator("li.call")).to_contain_text("sendMessage")


@pytest.mark.needs("group_games")
async def test_a_throw_shows_its_value(page):
    await go_to(page, "Team")
    await click(page, "/dice")
    await expect(last_reply(page)).to_have_text(re.compile("🎲[1-6]$"))


@pytest.mark.needs("checkin")
async def test_check_ins_their_alerts_and_the_weekend(page):
    await click(page, "/checkin")
    for days, alert in ((3, "streak: 1 day"), (1, "streak: 2 days"), (1, tr("weekend"))):
        await move_days(page, days)
        await click(page, "Confirm")
        await expect(page.get_by_role("dialog")).to_contain_text(alert)
        await page.keyboard.press("Enter")
    await expect(page.locator("#verdict")).to_contain_text("outer middleware WeekendCallback")
    await click(page, "/checkin")
    await expect(page.locator("#verdict")).to_contain_text("inner middleware WeekendMessage")
    await expect(page.locator("li.handler")).to_have_count(0)
    await page.get_by_role("button", name="Trace").first.press("Enter")  # an earlier update
    await expect(page.locator("#verdict")).to_have_text("The handler prompt took it.")


@pytest.mark.needs("report")
async def test_the_report_shows_its_action_and_downloads(page):
    await go_to(page, "Admin")
    await page.evaluate("""() => {
        const action = document.getElementById("action");
        window.shown = [];
        const watcher = new MutationObserver(() => shown.push(action.textContent));
        watcher.observe(action, {childList: true});
    }""")
    await click(page, "/report")
    await expect(page.locator("#action")).to_be_empty()
    assert await page.evaluate("shown") == ["sending a file…", ""]
    async with page.expect_download() as download:
        await page.get_by_role("link", name="checkins-2026-12.csv").click()
    assert b"user_id,name" in (await (await download.value).path()).read_bytes()
