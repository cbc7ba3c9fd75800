import subprocess
import sys
from pathlib import Path

import pytest

from tests.helpers import copy_project
from tests.servers import clean_environment

BIN = Path(sys.executable).parent
# The copy borrows this environment instead of installing its own.
PRELUDE = f"""
make() {{ command make -s -o .venv/requirements-dev.ok BIN='{BIN}' PYTHON=python "$@"; }}
export PATH='{BIN}':$PATH GIT_{{AUTHOR,COMMITTER}}_{{NAME=Test,EMAIL=test@example.invalid}}
"""


class Fork:
    def __init__(self, root):
        self.root = root

    def __truediv__(self, name):
        return self.root / name

    def run(self, script, succeeds=True):
        done = subprocess.run(
            ["bash", "-ec", PRELUDE + script],
            cwd=self.root,
            env=clean_environment(),
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        assert (done.returncode == 0) == succeeds, done.stdout[-6000:]
        return done.stdout

    def edit(self, name, old, new):
        text = (self / name).read_text("utf-8")
        assert text.count(old) == 1, f"{name} does not have, once:\n{old}"
        (self / name).write_text(text.replace(old, new), "utf-8")

    def include(self, name):
        """The import and the one line that a router needs in bot.py."""
        self.edit("bot.py", "from storage.", f"from handlers import {name}\nfrom storage.")
        self.edit(
            "bot.py", "(mine.router)\n", f"(mine.router)\n    dp.include_router({name}.router)\n"
        )
        if "RouteTableDef" in (self / "handlers" / f"{name}.py").read_text("utf-8"):
            self.edit(
                "bot.py",
                "(mine.router)\n",
                f"(mine.router)\n    dp.include_routes({name}.routes)\n",
            )


@pytest.fixture
def fork(tmp_path):
    return Fork(copy_project(tmp_path / "fork"))
