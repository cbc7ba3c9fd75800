"""Writes the table of modelled methods in docs/testing.md. `make format` runs it."""

import re
from pathlib import Path

from aiogram_keel._delivery.api.requests import method_classes
from aiogram_keel._playground.simulator._methods import load_methods

PAGE = Path(__file__).parents[2] / "docs" / "testing.md"
HEAD = "| File | Modelled methods |\n| --- | --- |\n"


def with_current_table(page: str) -> str:
    files: dict[str, list[str]] = {}
    for name, function in sorted(load_methods().items()):
        file = function.__module__.rpartition(".")[2]
        files.setdefault(file, []).append(str(method_classes()[name].__api_method__))
    rows = "".join(f"| `{file}.py` | {', '.join(files[file])} |\n" for file in sorted(files))
    return re.sub(rf"{re.escape(HEAD)}(\|.*\n)*", HEAD + rows, page)


if __name__ == "__main__" and PAGE.exists():
    PAGE.write_text(with_current_table(PAGE.read_text("utf-8")), "utf-8", newline="\n")
