"""Turns the rounds into Markdown tables and a chart."""

import statistics
from html import escape

from benchmarks.measure import Figures

Rounds = dict[str, list[Figures]]

COLUMNS = {
    "cpu": ("CPU per update in a burst, µs", ".0f"),
    "rate": ("Updates a second", ".0f"),
    "memory": ("Peak memory, MB", ".0f"),
    "start": ("Start-up, s", ".1f"),
    "p50": ("Reply p50, ms", ".1f"),
    "p99": ("Reply p99, ms", ".0f"),
}


def spread(values: list[float], style: str) -> str:
    return f"{statistics.median(values):{style}} ({min(values):{style}}–{max(values):{style}})"


def markdown(*rows: list[str]) -> str:
    return "\n".join(
        f"| {' | '.join(row)} |" for row in [rows[0], ["---"] * len(rows[0]), *rows[1:]]
    )


def figures_table(rounds: Rounds) -> str:
    return markdown(
        ["Bot", *(title for title, _ in COLUMNS.values())],
        *(
            [
                name,
                *(spread([run[key] for run in runs], style) for key, (_, style) in COLUMNS.items()),
            ]
            for name, runs in rounds.items()
        ),
    )


def chart(rounds: Rounds) -> str:
    """Bars for the median CPU per update, with a line from the best round to the worst."""
    costs = {name: [run["cpu"] for run in runs] for name, runs in rounds.items()}
    scale, height = 400 / max(map(max, costs.values())), 56 + 32 * len(costs)
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="760" height="{height}"',
        ' font-family="sans-serif" font-size="13">',
        '<rect width="100%" height="100%" fill="#fff"/>',
        '<text x="12" y="24" font-weight="bold">CPU per update in a burst, µs, with range</text>',
    ]
    for row, (name, values) in enumerate(costs.items()):
        y, median = 56 + 32 * row, statistics.median(values)
        low, high = 290 + min(values) * scale, 290 + max(values) * scale
        colour = "#3d8bd4" if name.startswith("This bot") else "#b4bcc6"
        parts += [
            f'<text x="280" y="{y + 4}" text-anchor="end">{escape(name)}</text>',
            f'<path d="M290 {y}h{median * scale:.0f}" stroke="{colour}" stroke-width="20"/>',
            f'<path d="M{low:.0f} {y}H{high:.0f}" stroke="#18222d" stroke-width="2"/>',
            f'<text x="{high + 8:.0f}" y="{y + 4}">{median:.0f}</text>',
        ]
    return "\n".join([*parts, "</svg>\n"])
