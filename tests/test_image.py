"""What .dockerignore lets into the image."""

import importlib
import re
import subprocess
from pathlib import Path

from aiogram_keel._storage.migrations.declared import own_modules
from tests.servers import ROOT

THE_REST = "**/*.*"
FOR_TOOLS = r"[^/.]*|[^/]*\.(toml|ini|cfg|lock)|(compose|docker|req)[^/]*|(.*/)?(\.[^/]*|README)"


def deciding_line(path):
    """The last one that matches the file or a folder above it."""
    decided = THE_REST
    for line in map(str.strip, (ROOT / ".dockerignore").read_text("utf-8-sig").splitlines()):
        pattern = re.escape(line.removeprefix("!").strip("/")).replace(r"\*\*/", "(.+/)?")
        if re.fullmatch(pattern.replace(r"\*", "[^/]*") + "(/.*)?", path):
            decided = line
    return decided


def files(*options):
    """With no git, nothing is known to be ignored."""
    if not (ROOT / ".git").exists():
        found = (path.relative_to(ROOT).as_posix() for path in ROOT.glob("[!.]*/**/*.*"))
        return [] if "--ignored" in options else list(found)
    command = ["git", "ls-files", "-z", "--others", "--exclude-standard", *options]
    return subprocess.check_output(command, cwd=ROOT, encoding="utf-8").split("\0")


def test_no_file_is_left_out_unseen():
    found = [path for path in files("--cached") if not re.fullmatch(FOR_TOOLS, path)]
    left_out = [path for path in found if deciding_line(path) == THE_REST]
    assert not left_out, "List each in .dockerignore: with a ! to let it in, or else without."
    bare = [path for path in found if not Path(path).suffix and deciding_line(path)[0] == "!"]
    assert not bare, "The Dockerfile removes a file that has no extension. Give each one."


def test_all_code_that_the_bot_imports_gets_in():
    importlib.import_module("bot")
    paths = (Path(each.__file__).relative_to(ROOT).as_posix() for each in own_modules())
    found = [path for path in paths if not path.startswith(("tests/", "template/"))]
    left_out = [path for path in found if deciding_line(path)[0] != "!"]
    assert "bot.py" in found
    assert not left_out, f"Move each of {left_out}, or change its line in .dockerignore."


def test_no_code_that_git_ignores_gets_in():
    ignored = (path for path in files("--ignored", "--", "*.py", ":!.venv") if path)
    let_in = [path for path in ignored if deciding_line(path) == "!**/*.py"]
    assert not let_in, "They may hold secrets. List each in .dockerignore, or add it to git."
