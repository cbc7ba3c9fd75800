import re

import pytest

from bot import create_dispatcher
from playground.demo import open_playground
from tests.helpers import tr

pytest.importorskip("playwright", reason="needs Playwright: pip install -r requirements-dev.txt")

from playwright.async_api import expect

from tests.browser import CHROMIUM, act, click, move_days, open_browser, say


@pytest.fixture
async def browser():
    if not CHROMIUM:
        pytest.skip("needs Chromium: apt-get install chromium")
    async with open_browser() as browser:
        yield browser


@pytest.fixture
async def page(browser):
    async with open_playground(create_dispatcher, "127.0.0.1", 0) as url:
        page, problems = await browser.new_page(), []
        page.on("pageerror", lambda error: problems.append(error))
        page.on("request", lambda sent: sent.url.startswith(url) or problems.append(sent.url))
        await page.goto(url)
        await expect(page.locator("#day")).to_contain_text("Mon")
        yield page
        assert problems == []


def last_reply(page):
    return page.locator(".bubble.bot").last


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
    await page.get_by_label("Where").select_option("group")
    await click(page, "/dice")
    await expect(last_reply(page)).to_have_text(re.compile("^🎲[1-6]$"))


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
    await act(page, page.locator(".own").first.press("Enter"))  # an earlier update, by keyboard
    await expect(page.locator("#verdict")).to_have_text("The handler prompt took it.")


@pytest.mark.needs("admin")
async def test_a_ban(page):
    await page.get_by_label("You are").select_option("admin")
    await click(page, "/ban")
    await page.get_by_label("You are").select_option("stranger")
    await click(page, "Hello!")
    await expect(page.locator("#verdict")).to_contain_text("BanMiddleware stopped it")
    await expect(last_reply(page)).to_have_count(0)


@pytest.mark.needs("report")
async def test_the_report_shows_its_action_and_downloads(page):
    await page.get_by_label("You are").select_option("admin")
    await page.evaluate("""() => {
        const action = document.getElementById("action");
        window.shown = [];
        const watcher = new MutationObserver(() => shown.push(action.textContent));
        watcher.observe(action, {childList: true});
    }""")
    await click(page, "/report")
    assert await page.evaluate("shown") == ["sending a file…", ""]
    async with page.expect_download() as download:
        await page.get_by_role("link", name="checkins-2026-12.csv").click()
    assert b"user_id,name" in (await (await download.value).path()).read_bytes()


async def test_typed_text_stays_text_and_has_a_limit_at_phone_width(page):
    await page.set_viewport_size({"width": 360, "height": 700})
    text = "/<script>window.hacked=1</script><img src=x onerror=window.hacked=1>" + "w" * 200
    await say(page, text)
    await expect(page.locator(".own")).to_have_text(text)
    assert await page.locator("main script, main img").count() == 0
    assert await page.evaluate("[window.hacked, document.body.scrollWidth]") == [None, 360]
    await page.get_by_label("Message", exact=True).fill("a" * 4097)
    await page.keyboard.press("Enter")
    await expect(page.get_by_role("alert")).to_contain_text("Telegram takes 4096")
    await expect(page.get_by_label("Message", exact=True)).to_have_value("a" * 4097)
