"""`make fresh`: deletes the tutorial, and edits the owner's files to go with that.

Of the library it deletes only the tests, so that `make update` can replace the rest whole.
"""

import re
import shutil
from pathlib import Path

from template._origin import LIBRARY, Origin, Refused, git, require_clean
from template._project import Project

ROOT = Path(__file__).resolve().parents[1]
FEATURES = "checkin forwards greetings group_games photos report usernames"
TUTORIAL_FILES = """
    filters/find_usernames.py filters/sender.py keyboards/checkin.py middlewares/album.py
    middlewares/weekend.py storage/checkins.py storage/scores.py storage/tutorial_tables.py
    storage/metadata.py tour.py benchmarks template/_fresh.py template/_project.py template/*.txt
    template/README.md tests/tutorial tests/template tests/schemas tests/screenshot.py .ci/fresh
    .ci/tools docs/guide.md docs/performance.md docs/*.svg docs/playground.png aiogram_keel/_tests
"""
TUTORIAL_TOPICS = (
    r"[Cc]heck-?in|[Ww]eekend|WEEKEND|ALISA_ID|`throws`|/dice|/report|whole_album|of the tutorial"
    r"|make fresh|make test-template|tests/schemas|release 1\.0|\.ci/tools|benchmarks/"
)
OLD_MODULES = ("answers", "entry", "playground", "transport")
NEXT_STEPS = """\
This is {name} now. To undo it, run: git reset --hard && git clean -fd

A database from before still opens. It keeps the tables checkins, scores and throws if they have
rows. To start empty, delete data/bot.db yourself. Nothing in .env or data/ was touched.

1. Keep the result: git add -A && git commit -m "Start {name}"
2. Open the playground: make dev
3. Add your first command: docs/recipes.md

Later, take the template's fixes with: make update FROM=<its git URL>"""


def remove_features(project: Project) -> None:
    project.delete(TUTORIAL_FILES)
    for feature in FEATURES.split():
        project.delete(f"handlers/{feature}.py locales/*/{feature}.ftl")
        project.replace("bot.py", rf"^ +{feature}\.create_router\(.*\n")
    project.cut_code("bot.py", "album weekend")
    project.replace(
        "bot.py", r"^(from handlers import admin, errors, failures)\nfrom handlers import", r"\1,"
    )
    shared = r"^from storage.metadata import shared\n\nmetadata: MetaData = shared$"
    project.replace("storage/tables.py", shared, "metadata = MetaData()")
    project.cut_code("config/project.py", "handlers.checkin handlers.photos alisa_id")
    project.cut_code("filters/content.py", "has_text has_photo is_forward is_group_upgrade")
    project.cut_code("handlers/unknown.py", "_ignore_command")
    migration = ROOT / "storage/migrations/versions/0d7e5a19c3f4_drop_the_tutorials_tables.py"
    project.texts[migration] = project.read(ROOT / "template" / "drop_tutorial_tables.py.txt")
    project.cut_code("config/settings.py", "alisa_id bob_id weekend_days")
    project.cut_code("config/clock.py", "weekend_days is_weekend workday_before")
    project.replace(".env.example", r"^#.*\n# (ALISA_ID|BOB_ID|WEEKEND_DAYS)=.*\n")
    project.replace("locales/*/*.ftl", r"^(weekend|help-private|help-group) =.*\n")


def remove_tooling(project: Project) -> None:
    project.cut_prose("docs/*.md", TUTORIAL_TOPICS)
    project.replace("Makefile", r"^(fresh|test-template|bench|screenshot|soak):.*\n(\t.*\n)+\n")
    project.replace("Makefile", r"^\.PHONY: fresh.*\n")
    project.replace(
        ".ci/run .github/workflows/ci.yml", r"^.*(test-template|fresh|shared|tools).*\n"
    )
    project.replace("Makefile", r"^.*methods_table\n| soak")
    project.replace("CONTRIBUTING.md", r"^.*make soak.*\n")
    project.replace("pyproject.toml", r', "aiogram_keel/_tests"(?=\])')
    project.replace("Makefile", r"^OWN_TESTS_ONLY :=$", "OWN_TESTS_ONLY := yes")
    project.replace("pyproject.toml .dockerignore", r' ?"tour.py",|^(!tour.py|benchmarks)\n')
    project.replace("pyproject.toml", r'^\[\[tool.importlinter.*\nname = "Features.*\n(.+\n)+\n?')
    project.replace("pyproject.toml", r'^(norecursedirs| +"(types-)?psutil").*\n')
    project.replace("pyproject.toml", ", and a rival in the benchmark")
    project.replace("requirements-dev.txt", r"^(types-)?psutil==.*\n( .*\n)*")
    project.replace("tests/fixtures.py", r'"tutorial", ')
    project.replace("tests/processes.py tests/servers.py", " and the benchmark")
    tests = [path for path in project.find("tests/**/*.py") if path.parent not in project.doomed]
    code = "".join(map(project.read, tests))
    project.doomed += [p for p in project.find("tests/inputs/*.json") if f'"{p.stem}"' not in code]


def remove_old_modules(project: Project) -> None:
    """They stay if the owner's code imports one, or might: that of a fork which is being updated.

    `make update` starts a fork in a folder that is named after the commit, and merges with that.
    """
    is_for_an_update = re.fullmatch(r"[0-9a-f]{40,}", ROOT.name) and (ROOT / "../scratch").is_dir()
    folders = (each for each in ROOT.iterdir() if each.name[0] != "." and each.name != LIBRARY)
    paths = (path for each in folders for path in [each, *each.rglob("*.py")])
    kept = (p for p in paths if p.suffix == ".py" and {p, *p.parents}.isdisjoint(project.doomed))
    imports = re.compile(rf"(?m)^\s*(from|import) ({'|'.join(OLD_MODULES)})\b".encode())
    if not (is_for_an_update or any(imports.search(path.read_bytes()) for path in kept)):
        project.delete(" ".join(f"{name}.py" for name in OLD_MODULES))


def rename(project: Project, name: str) -> None:
    files = "pyproject.toml requirements*.txt docs/*.md .ci/* tests/installed.py"
    project.replace(files, "reference-bot", name)
    project.replace("pyproject.toml", "^description = .*", 'description = "A Telegram bot"')
    project.replace("config/project.py", "The reference Telegram bot.|Reference bot", name)
    project.replace("config/project.py", "^VERSION = .*", 'VERSION = "0.1.0"')
    project.replace("config/project.py tests/*/*.py", "(?i)reference_bot", "simulated_bot")
    readme = project.read(ROOT / "template" / "README.md")
    project.texts[ROOT / "README.md"] = readme.replace("my-bot", name)


def objection(name: str) -> str | None:
    if len(name) > 40 or not re.fullmatch(r"[a-z][a-z0-9]*([-_][a-z0-9]+)*", name):
        return "NAME takes up to 40 small letters, digits and dashes, as in: make fresh NAME=my-bot"
    locked = re.findall(r"(?m)^([\w-]+)==", (ROOT / "requirements-dev.txt").read_text("utf-8"))
    if name.replace("_", "-") in {*locked, "pip", "python", "python3", "setuptools", "hatchling"}:
        return f"NAME cannot be {name}, which is a package that the bot needs. Choose another."
    if (ROOT / ".git").exists():
        if not shutil.which("git"):
            return "Install git, which is needed to see that no work would be lost."
        require_clean(ROOT)
    return None


def main(name: str) -> str | None:
    try:
        if problem := objection(name):
            return problem
        origin = Origin.read(ROOT) or Origin()
    except Refused as error:
        return str(error)
    if (ROOT / ".git").exists():
        origin.commit = origin.commit or git(ROOT, "rev-parse", "HEAD", check=False) or None
    project = Project(ROOT)
    try:
        remove_features(project)
        remove_tooling(project)
        remove_old_modules(project)
        rename(project, name)
    except (SyntaxError, UnicodeError) as error:
        return f"Nothing was changed, because one of the files cannot be read: {error}"
    project.save()
    Origin(origin.source, origin.commit, name).write(ROOT)
    print(NEXT_STEPS.format(name=name))
    return None
