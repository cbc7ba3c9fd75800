"""`make bench`: every bot in turn, round after round, then the tables."""

import argparse
import shutil
import statistics
import subprocess
import sys
import tempfile
from collections import defaultdict
from pathlib import Path

import uvloop

from benchmarks.large_database import measure_large
from benchmarks.measure import Contender, Figures, measure
from benchmarks.report import Rounds, chart, figures_table, markdown, spread
from tests.servers import ROOT, Postgres

UPDATES = 4000
STEADY_SECONDS = 10
OURS = Contender("This bot: polling, SQLite")
STOCK = Contender("Stock aiogram", "benchmarks/stock_aiogram.py")
LEAN = Contender("Lean aiogram with uvloop", "benchmarks/lean_aiogram.py")
LOW = Contender("This bot: polling, LOW_MEMORY", env={"LOW_MEMORY": "true"})
WEBHOOK = Contender("This bot: webhook, SQLite", replicas=1)
REPLICAS = Contender("This bot: two replicas, PostgreSQL", replicas=2)
AGAINST_A_RELEASE = {
    "cpu": "CPU per update in a burst",
    "steady cpu": "CPU per update at 100 a second",
    "p50": "Median reply delay",
}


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


def ratios_table(rounds: Rounds, ptb: Contender, long: list[Figures], large: list[Figures]) -> str:
    def ratio(top: list[Figures], bottom: list[Figures], key: str, under: str = "") -> str:
        return spread([a[key] / b[under or key] for a, b in zip(top, bottom, strict=True)], ".2f")

    ours, low, stock = rounds[OURS.name], rounds[LOW.name], rounds[STOCK.name]
    release = [name for name in rounds if name.startswith("Release")]
    return markdown(
        ["This bot, polling", "Measured"],
        ["CPU per update ÷ stock aiogram's", ratio(ours, stock, "cpu")],
        ["The same, at 100 updates a second", ratio(ours, stock, "steady cpu")],
        ["CPU per update ÷ python-telegram-bot's", ratio(ours, rounds[ptb.name], "cpu")],
        ["CPU per update ÷ lean aiogram's", ratio(ours, rounds[LEAN.name], "cpu")],
        *(
            [f"{label} ÷ {name}'s", ratio(ours, rounds[name], key)]
            for name in release
            for key, label in AGAINST_A_RELEASE.items()
        ),
        ["Median reply delay ÷ stock aiogram's", ratio(ours, stock, "p50")],
        ["Throughput ÷ stock aiogram's", ratio(ours, stock, "rate")],
        ["Throughput ÷ python-telegram-bot's", ratio(ours, rounds[ptb.name], "rate")],
        ["Peak memory ÷ stock aiogram's", ratio(ours, stock, "memory")],
        ["The same, with `LOW_MEMORY`", ratio(low, stock, "memory")],
        ["Start-up ÷ stock aiogram's", ratio(ours, stock, "start")],
        ["The same, with `LOW_MEMORY`", ratio(low, stock, "start")],
        ["CPU per update, 40,000 ÷ 4,000 updates", ratio(long, ours, "cpu")],
        ["Peak memory, 40,000 ÷ 4,000 updates", ratio(long, ours, "memory")],
        ["`/top`, a million ÷ a thousand rows", ratio(large, large, "top large", "top small")],
        [
            "Check-in, a million ÷ a thousand rows",
            ratio(large, large, "check-in large", "check-in small"),
        ],
        [
            "Slowest reply beside a 100,000-row report, ms",
            spread([run["report"] for run in large], ".0f"),
        ],
    )


def checked_out(commit: str, folder: str) -> Contender:
    files = subprocess.run(["git", "archive", commit], cwd=ROOT, stdout=subprocess.PIPE, check=True)
    subprocess.run(["tar", "-x", "-C", folder], input=files.stdout, check=True)
    return Contender(f"Release {commit}", f"{folder}/bot.py")


async def main(count: int, chart_path: Path | None, more: list[Contender]) -> None:
    ptb = await best_ptb()
    contenders = [STOCK, OURS, *more, LOW, ptb, LEAN, WEBHOOK]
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
    print(figures_table(rounds), ratios_table(rounds, ptb, long, large), sep="\n\n")
    if chart_path:
        chart_path.write_text(chart(rounds), "utf-8")


parser = argparse.ArgumentParser(prog="make bench ARGS=", description=__doc__)
parser.add_argument("--rounds", type=int, default=5)
parser.add_argument("--chart", type=Path, metavar="FILE.svg")
parser.add_argument("--against", metavar="COMMIT", help="also measure this commit of the bot")
args = parser.parse_args()
with tempfile.TemporaryDirectory() as scratch:
    earlier = [checked_out(args.against, scratch)] if args.against else []
    uvloop.run(main(args.rounds, args.chart, earlier))
