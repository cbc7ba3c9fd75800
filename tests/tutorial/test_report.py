import csv
import io
from datetime import UTC, datetime

import pytest

from aiogram_keel.testing import Person
from tests.helpers import tr

pytestmark = pytest.mark.needs("report", "checkin")
HEADER = ["user_id", "name", "username", "date", "time"]


def table(answer, **dialect):
    assert answer.document.startswith(b"\xef\xbb\xbf")
    return list(csv.reader(io.StringIO(answer.document.decode("utf-8-sig"), newline=""), **dialect))


async def test_a_month_of_check_ins(start, database_url):
    world = await start(database_url=database_url, weekend_days="none")
    ann = Person(world, 5000000009, 'Аня, "the" best', username="ann")
    for month, day in ((10, 31), (11, 1), (11, 30), (12, 1)):
        world.clock.move_to(datetime(2026, month, day, 9, 30, tzinfo=UTC))
        await ann.press("confirm")
    answer = await world.admin.send("/report 2026-11")
    assert [call.method for call in answer.calls] == ["sendChatAction", "sendDocument"]
    assert answer.values("sendChatAction", "action") == ["upload_document"]
    header, *lines = table(answer)
    assert header == HEADER
    assert [[*line[:4], line[4][:5]] for line in lines] == [
        ["5000000009", ann.name, "ann", day, "09:30"] for day in ("2026-11-01", "2026-11-30")
    ]
    assert [line[3] for line in table(await world.admin.send("/report"))[1:]] == ["2026-12-01"]
    assert table(await world.admin.send("/report 9999-12")) == [HEADER]


async def test_no_name_becomes_a_formula(world):
    names = ["=1+1", "+1", "-1", "@SUM(1)", " =1", "\t=1", "a;=1", 'a;"=1']
    for number, name in enumerate(names, start=1):
        await Person(world, number, name).press("confirm")
    answer = await world.admin.send("/report")
    assert sorted(line[1].replace("'", "") for line in table(answer)[1:]) == sorted(names)
    for delimiter in ",;":
        cells = [cell.strip() for line in table(answer, delimiter=delimiter) for cell in line]
        assert not [cell for cell in cells if cell.startswith(("=", "+", "-", "@"))]


async def test_refusals_show_no_chat_action(world):
    for argument in ("2026-13", "December", "2026-12-01", "0000-01"):
        answer = await world.admin.send(f"/report {argument}")
        assert (len(answer.calls), answer.text) == (1, tr("report-usage"))
    answer = await world.alisa.send("/report")
    assert (len(answer.calls), answer.text) == (1, tr("admins-only"))


async def test_a_report_past_the_upload_limit_says_so(world, monkeypatch):
    monkeypatch.setattr("handlers.report.MAX_BYTES", 10)
    assert (await world.admin.send("/report")).text == tr("report-too-large")
