"""`make bench`: every bot in turn, round after round, then the tables."""

import argparse
import shutil
import statistics
import sys
from collections import defaultdict
from pathlib import Path

import uvloop

from benchmarks.large_database import measure_large
from benchmarks.measure import Contender, Figures, measure
from benchmarks.report import Rounds, chart, figures_table, markdown, spread
from tests.servers import Postgres

UPDATES = 4000
STEADY_SECONDS = 10
OURS = Contender("This bot: polling, SQLite")
STOCK = Contender("Stock aiogram", "benchmarks/stock_aiogram.py")
LEAN = Contender("Lean aiogram with uvloop", "benchmarks/lean_aiogram.py")
LOW = Contender("This bot: polling, LOW_MEMORY", env={"LOW_MEMORY": "true"})
WEBHOOK = Contender("This bot: webhook, SQLite", replicas=1)
REPLICAS = Contender("This bot: two replicas, PostgreSQL", replicas=2)


def progress(label: str, figures: Figures) -> Figures:
    shown = ", ".join(f"{name} {value:.1f}" for name, value in figures.items())
    print(f"{label}: {shown}", file=sys.stderr, flush=True)
    return figures


async def best_ptb() -> Contender:
    """Its speed depends much on how many updates it may run at once, so try several."""
    rates = []
    for count in (2, 4, 8, 32, 256):
        ptb = Contender(
            f"python-telegram-bot, {count} at once",
            "benchmarks/ptb.py",
            {"CONCURRENCY": str(count)},
        )
        runs = [progress(f"Tuning {ptb.name}", await measure(ptb, 1000, 0)) for _ in range(3)]
        rates.append((statistics.median(run["rate"] for run in runs), ptb))
    return max(rates, key=lambda pair: pair[0])[1]


def targets_table(rounds: Rounds, ptb: Contender, long: list[Figures], large: list[Figures]) -> str:
    def ratio(top: list[Figures], bottom: list[Figures], key: str, under: str = "") -> str:
        return spread([a[key] / b[under or key] for a, b in zip(top, bottom, strict=True)], ".2f")

    ours, low, stock = rounds[OURS.name], rounds[LOW.name], rounds[STOCK.name]
    return markdown(
        ["This bot, polling", "Measured", "Target"],
        ["CPU per update ÷ stock aiogram's", ratio(ours, stock, "cpu"), "under 1"],
        ["CPU per update ÷ python-telegram-bot's", ratio(ours, rounds[ptb.name], "cpu"), "under 1"],
        ["CPU per update ÷ lean aiogram's", ratio(ours, rounds[LEAN.name], "cpu"), "none"],
        ["Throughput ÷ stock aiogram's", ratio(ours, stock, "rate"), "1.5 or more"],
        ["Throughput ÷ python-telegram-bot's", ratio(ours, rounds[ptb.name], "rate"), "over 1"],
        ["Peak memory ÷ stock aiogram's", ratio(ours, stock, "memory"), "1.3 or less"],
        ["The same, with `LOW_MEMORY`", ratio(low, stock, "memory"), "0.75 or less"],
        ["Start-up ÷ stock aiogram's", ratio(ours, stock, "start"), "none"],
        ["The same, with `LOW_MEMORY`", ratio(low, stock, "start"), "0.7 or less"],
        ["CPU per update, 40,000 ÷ 4,000 updates", ratio(long, ours, "cpu"), "0.8 to 1.2"],
        ["Peak memory, 40,000 ÷ 4,000 updates", ratio(long, ours, "memory"), "0.8 to 1.2"],
        [
            "`/top`, a million ÷ a thousand rows",
            ratio(large, large, "top large", "top small"),
            "2 or less",
        ],
        [
            "Check-in, a million ÷ a thousand rows",
            ratio(large, large, "check-in large", "check-in small"),
            "2 or less",
        ],
        [
            "Slowest reply beside a 100,000-row report, ms",
            spread([run["report"] for run in large], ".0f"),
            "100 or less",
        ],
    )


async def main(count: int, chart_path: Path | None) -> None:
    ptb = await best_ptb()
    contenders = [STOCK, OURS, LOW, ptb, LEAN, WEBHOOK]
    if Postgres.programs() and shutil.which("redis-server"):
        contenders.append(REPLICAS)
    else:
        print("No replicas: apt-get install postgresql redis-server", file=sys.stderr)
    rounds: Rounds = defaultdict(list)
    long, large = [], []
    for number in range(1, count + 1):
        label = f"Round {number} of {count},"
        for contender in contenders:
            figures = await measure(contender, UPDATES, STEADY_SECONDS)
            rounds[contender.name].append(progress(f"{label} {contender.name}", figures))
        long.append(progress(f"{label} 40,000 updates", await measure(OURS, 10 * UPDATES, 0)))
        large.append(progress(f"{label} a million rows", await measure_large()))
    print(figures_table(rounds), targets_table(rounds, ptb, long, large), sep="\n\n")
    if chart_path:
        chart_path.write_text(chart(rounds), "utf-8")


parser = argparse.ArgumentParser(prog="make bench ARGS=", description=__doc__)
parser.add_argument("--rounds", type=int, default=5)
parser.add_argument("--chart", type=Path, metavar="FILE.svg")
args = parser.parse_args()
uvloop.run(main(args.rounds, args.chart))
