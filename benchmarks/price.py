"""`python -m benchmarks.price [ROUNDS]`: the stock bot under `start_polling` and under `Keel`."""

import sys

import uvloop

from benchmarks.measure import Contender, Figures, measure
from benchmarks.report import markdown, spread

UPDATES, STEADY_SECONDS = 4000, 10
STOCK = Contender("Stock aiogram", "benchmarks/stock_aiogram.py")
KEEL = Contender("Under Keel", "benchmarks/stock_on_keel.py")
ROWS = {
    "cpu": "CPU per update in a burst, µs",
    "steady cpu": "The same at 100 a second, µs",
    "memory": "Peak memory, MB",
    "p50": "Median delay, ms",
}


async def main(rounds: int) -> None:
    plain: list[Figures] = []
    adopted: list[Figures] = []
    for _ in range(rounds):
        for contender, runs in ((STOCK, plain), (KEEL, adopted)):
            runs.append(await measure(contender, UPDATES, STEADY_SECONDS))
    rows = []
    for key, label in ROWS.items():
        before, after = ([run[key] for run in runs] for runs in (plain, adopted))
        ratios = [b / a for a, b in zip(before, after, strict=True)]
        rows.append([label, spread(before, ".1f"), spread(after, ".1f"), spread(ratios, ".2f")])
    print(markdown(["", "`start_polling`", "`Keel`", "Ratio"], *rows))


if __name__ == "__main__":
    uvloop.run(main(int(sys.argv[1]) if sys.argv[1:] else 5))
