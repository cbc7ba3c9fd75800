import json
import sys

from tests.helpers import delivered, text_update
from tests.processes import PYTHON
from tests.servers import ROOT, until


async def test_every_model_is_equal_to_the_stock_one(spawn):
    command = [sys.executable, "-m", "aiogram_keel._tests.setup.models", "lazy"]
    runs = [
        spawn(routers=["aiogram_keel._tests.setup.models"]),
        spawn(command=command, PYTHONPATH=str(ROOT)),
    ]
    assert [await run.exit_code() for run in runs] == [0, 0], runs[1].output
    stock, lazy = (json.loads(run.output) for run in runs)
    assert lazy.pop("built") < 10 < 500 < stock.pop("built")
    assert lazy == stock


async def test_the_setting_turns_it_on_from_the_env_file(spawn, telegram, tmp_path):
    (tmp_path / ".env").write_text("LOW_MEMORY=true")
    bot = spawn(command=PYTHON)
    await bot.says()
    assert "LOW_MEMORY is off" not in bot.output and await bot.stop() == 0


async def test_it_steps_aside_on_another_version_and_says_so(spawn, telegram):
    bot = spawn(
        LOW_MEMORY="true", tune={"aiogram_keel._cli.low_memory.TESTED": {"pydantic": "1.0."}}
    )
    telegram.push(text_update(1, "/help"))
    await until(lambda: delivered(telegram))
    assert "LOW_MEMORY is off, as it was tested with pydantic 1.0.x" in bot.output
