"""Where a fork came from, as the file .template.json remembers it; and running git."""

import json
import os
import subprocess
from dataclasses import asdict, dataclass
from pathlib import Path

FILE = ".template.json"
LIBRARY = "aiogram_keel"


class Refused(Exception):
    """Says why, and what to do. It is raised before anything is changed."""


@dataclass
class Origin:
    source: str | None = None  # the template's git URL or path
    commit: str | None = None  # the one of its commits that the fork has last taken
    name: str | None = None  # the bot's, once the tutorial is removed

    @staticmethod
    def read(root: Path) -> "Origin | None":
        if not (root / FILE).exists():
            return None
        try:
            return Origin(**json.loads((root / FILE).read_text("utf-8-sig")))
        except (ValueError, TypeError) as error:
            raise Refused(f"{FILE} cannot be read ({error}). Restore it from git.") from None

    def write(self, root: Path) -> None:
        (root / FILE).write_text(json.dumps(asdict(self), indent=2) + "\n", "utf-8", newline="\n")


def git(folder: Path, *args: str, check: bool = True) -> str:
    """With `check` off, a failure gives an empty string."""
    env = {k: v for k, v in os.environ.items() if k not in ("GIT_DIR", "GIT_INDEX_FILE")}
    try:
        done = subprocess.run(["git", *args], cwd=folder, env=env, capture_output=True)
    except OSError as error:
        raise Refused(f"git cannot be run in {folder}: {error.strerror}.") from None
    if done.returncode and check:
        raise Refused(done.stderr.decode(errors="replace").strip())
    return "" if done.returncode else os.fsdecode(done.stdout).removesuffix("\n")


def require_clean(folder: Path) -> None:
    if git(folder, "status", "--porcelain"):
        raise Refused("There are uncommitted changes (see git status). Commit or stash them first.")


def listed(folder: Path, *args: str) -> list[str]:
    """The output of a git command that can end each item with a NUL."""
    return [each for each in git(folder, args[0], "-z", *args[1:]).split("\0") if each]
