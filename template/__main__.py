"""Removes the tutorial and renames the rest. It needs only Python: python -m template my-bot"""

from __future__ import annotations  # an old Python must get as far as the line that refuses it

import re
import shutil
import subprocess
import sys
from pathlib import Path

from template._project import Project

ROOT = Path(__file__).resolve().parents[1]
FEATURES = "checkin forwards greetings group_games photos report usernames"
TABLES = "checkins scores throws"
TUTORIAL_FILES = """
    filters/find_usernames.py filters/sender.py keyboards/checkin.py middlewares/album.py
    middlewares/weekend.py storage/checkins.py storage/scores.py benchmarks template
    tests/tutorial tests/template tests/schemas tests/screenshot.py .ci/fresh
    docs/guide.md docs/performance.md docs/*.svg docs/playground.png
"""
# They keep code that was written for the template's first release running. A new bot has none.
FORWARDS = """
    config/cli.py storage/memory.py storage/shared.py playground/people.py playground/rules.py
    playground/update_queue.py playground/world.py
    playground/page/_released.py
"""
TUTORIAL_TOPICS = (
    r"[Cc]heck-?in|[Ww]eekend|WEEKEND|ALISA_ID|`throws`|/dice|/report|whole_album|of the tutorial"
    r"|make fresh|tests/schemas|release 1\.0"
)
NEXT_STEPS = """\
This is {name} now. To undo it, run: git restore .

A database from before still opens, and keeps the unused tables checkins, scores and throws.
To start empty, delete data/bot.db yourself. Nothing in .env or data/ was touched.

1. Keep the result: git add -A && git commit -m "Start {name}"
2. Open the playground: make dev
3. Add your first command: docs/recipes.md"""


def remove_features(project: Project) -> None:
    project.delete(TUTORIAL_FILES)
    for feature in FEATURES.split():
        project.delete(f"handlers/{feature}.py locales/*/{feature}.ftl")
        project.replace("bot.py", rf"^ +{feature}\.create_router\(.*\n")
        project.replace("playground/tour.py", rf'^ +"handlers\.{feature}": .*\n')
    project.cut_code("bot.py", "album weekend")
    project.replace(
        "bot.py", r"^(from handlers import admin, errors)\nfrom handlers import", r"\1,"
    )
    project.cut_code("playground/tour.py", f"{FEATURES} games")
    project.cut_code("playground/conversation/_routers.py", "handlers.checkin handlers.photos")
    project.cut_code("filters/content.py", "has_text has_photo is_forward is_group_upgrade")
    project.cut_code("handlers/unknown.py", "_ignore_command")
    project.cut_code("storage/tables.py storage/migrations/versions/13cd7c78f292_*.py", TABLES)
    project.cut_code("config/settings.py", "alisa_id bob_id weekend_days")
    project.cut_code("config/clock.py", "weekend_days is_weekend workday_before")
    project.cut_code("config/values.py", "DAYS parse_days")
    project.replace(".env.example", r"^#.*\n# (ALISA_ID|BOB_ID|WEEKEND_DAYS)=.*\n")
    project.replace("locales/*/*.ftl", r"^(weekend|help-private|help-group) =.*\n")


def remove_forwards(project: Project) -> None:
    users = "playground/page/_server.py"
    project.delete(FORWARDS)
    project.replace(users, r"\(_Released\w+\):", ":")
    project.cut_code(users, "__all__")


def remove_tooling(project: Project) -> None:
    project.cut_prose("docs/*.md", TUTORIAL_TOPICS)
    project.replace("Makefile", r"^(fresh|test-template|bench|screenshot):.*\n(\t.*\n)+\n")
    project.replace("Makefile", r"^\.PHONY: fresh.*\n")
    project.replace(".ci/run .github/workflows/ci.yml", r"^.*(test-template|fresh|shared).*\n")
    project.replace("pyproject.toml", r'^(norecursedirs| +"(types-)?psutil").*\n')
    project.replace("pyproject.toml", ", and a rival in the benchmark")
    project.replace("requirements-dev.txt", r"^(types-)?psutil==.*\n( .*\n)*")
    project.replace("tests/fixtures.py", r'"tutorial", ')
    project.replace("tests/processes.py tests/servers.py", " and the benchmark")
    tests = [path for path in project.find("tests/**/*.py") if path.parent not in project.doomed]
    code = "".join(map(project.read, tests))
    project.doomed += [p for p in project.find("tests/inputs/*.json") if f'"{p.stem}"' not in code]


def rename(project: Project, name: str) -> None:
    files = "pyproject.toml requirements*.txt docs/*.md .ci/* tests/installed.py"
    project.replace(files, "reference-bot", name)
    project.replace("pyproject.toml", "^description = .*", 'description = "A Telegram bot"')
    project.replace("entry/cli.py", "The reference Telegram bot.", name)
    project.replace("entry/cli.py", "^__version__ = .*", '__version__ = "0.1.0"')
    project.replace("playground/simulator/_chats.py", "Reference bot", name)
    mentions = "playground/simulator/_chats.py playground/page/static/chat.js tests/*/*.py"
    project.replace(mentions, "(?i)reference_bot", "simulated_bot")
    readme = project.read(ROOT / "template" / "README.md")
    project.texts[ROOT / "README.md"] = readme.replace("my-bot", name)


def objection(name: str) -> str | None:
    if tuple(sys.version_info) < (3, 11):
        return "Python 3.11 or newer is needed: name one, as in make fresh PYTHON=python3.12"
    if len(name) > 40 or not re.fullmatch(r"[a-z][a-z0-9]*([-_][a-z0-9]+)*", name):
        return "NAME takes up to 40 small letters, digits and dashes, as in: make fresh NAME=my-bot"
    locked = re.findall(r"(?m)^([\w-]+)==", (ROOT / "requirements-dev.txt").read_text("utf-8"))
    if name.replace("_", "-") in {*locked, "pip", "python", "python3", "setuptools", "hatchling"}:
        return f"NAME cannot be {name}, which is a package that the bot needs. Choose another."
    if (ROOT / ".git").exists():
        if not shutil.which("git"):
            return "Install git, which is needed to see that no work would be lost."
        status = subprocess.run(["git", "status", "--porcelain"], cwd=ROOT, capture_output=True)
        if status.stdout or status.returncode:
            return "There are uncommitted changes (see git status). Commit or stash them first."
    return None


def main(name: str) -> str | None:
    if problem := objection(name):
        return problem
    project = Project(ROOT)
    try:
        remove_features(project)
        remove_forwards(project)
        remove_tooling(project)
        rename(project, name)
    except (SyntaxError, UnicodeError) as error:
        return f"Nothing was changed, because one of the files cannot be read: {error}"
    project.save()
    print(NEXT_STEPS.format(name=name))
    return None


sys.exit(main(" ".join(sys.argv[1:])))
