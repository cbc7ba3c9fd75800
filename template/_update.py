"""Merges the template's changes into a fork, whether or not the two share any history.

In a scratch repository, git merges three trees: what the template gave the fork then, what it
would give now, and the fork today. Only when that is done are the changed files copied back.
"""

import re
import shutil
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

from template._origin import FILE, LIBRARY, Origin, Refused, git, listed, require_clean

__all__ = ["Refused", "update"]

UNRECORDED_BASE = "829c4d4"  # the last release whose forks kept no record
PROJECT = "pyproject.toml"
THE_FORKS_OWN = (FILE, ".env", "data", "tests/conftest.py")  # the template never changes these
SCRATCH_SETTINGS = {
    **{"user.name": "template", "user.email": "template@example.invalid"},
    **{"commit.gpgsign": "false", "core.hooksPath": "none", "rerere.enabled": "false"},
    **{"merge.conflictStyle": "diff3", "merge.directoryRenames": "false", "merge.ff": "true"},
}
CONFLICT = re.compile(
    r"(?ms)^<{7} [^\n]*\n(?P<yours>.*?)^\|{7} [^\n]*\n(?P<base>.*?)"
    r"^={7}\r?\n(?P<new>.*?)^>{7} [^\n]*\n"
)


def update(fork: Path, source: str | None) -> str | None:
    """Return what is left for the owner to do, if there are conflicts."""
    origin = find_origin(fork)
    if not (source := source or origin.source):
        raise Refused("Say where the template is, as in: make update FROM=<its git URL or path>")
    source = str(Path(source).resolve()) if Path(source).exists() else source
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        template, scratch = Path(folder, "template"), Path(folder, "scratch")
        try:
            git(Path(folder), "clone", "--quiet", "--bare", "--", source, str(template))
        except Refused as error:
            raise Refused(f"The template cannot be reached: {public(str(error))}") from None
        new, base = git(template, "rev-parse", "HEAD"), find_base(template, fork, origin)
        changed, conflicts, edited = {}, {}, []
        if base != new:
            conflicts = merge(template, base, new, fork, origin.name, scratch)
            changed, edited = copy_back(scratch, fork), edits_in_the_library(scratch)
    Origin(public(source), new, origin.name).write(fork)
    for path in edited:
        print(f"EDITED   {path}: your change inside the library is kept, and may conflict later")
    return tell(changed, conflicts, new)


def edits_in_the_library(scratch: Path) -> list[str]:
    """Where the merged library is not the template's. With no such file, it was replaced whole."""
    places = ("--", LIBRARY, f":(exclude){LIBRARY}/_tests")
    return listed(scratch, "diff", "--cached", "--name-only", "--no-renames", "template", *places)


def public(text: str) -> str:
    """Without the password or token that a URL can hold."""
    return re.sub(r"(https?://)[^/@\s]*@", r"\1", text)


def find_origin(fork: Path) -> Origin:
    if not (fork / "bot.py").is_file() or git(fork, "rev-parse", "--show-cdup", check=False):
        raise Refused(f"{fork} is not the top folder of a fork, with its bot.py.")
    if not git(fork, "rev-parse", "HEAD", check=False):
        raise Refused("The fork must be in git first: git init && git add -A && git commit")
    require_clean(fork)
    if origin := Origin.read(fork):
        return origin
    if (fork / "template" / "_update.py").exists():  # it has kept the tutorial
        return Origin()
    # A fork of that release lost both of these when it removed the tutorial.
    if (fork / "template").exists() or (fork / "storage" / "memory.py").exists():
        return Origin(commit=UNRECORDED_BASE)
    project = tomllib.loads((fork / PROJECT).read_text("utf-8-sig"))["project"]
    return Origin(commit=UNRECORDED_BASE, name=project["name"])


def find_base(template: Path, fork: Path, origin: Origin) -> str:
    """The recorded commit; or, with no common history, the one that the fork has most files of."""

    def find(repository: Path, commit: str | None) -> str:
        name = f"{commit}^{{commit}}"
        return git(repository, "rev-parse", "--verify", "--end-of-options", name, check=False)

    if recorded := find(template, origin.commit):
        return recorded
    if origin.commit == UNRECORDED_BASE or (origin.source and not find(fork, origin.commit)):
        raise Refused(
            f"That template lacks the commit {origin.commit}, which the fork has last taken. "
            "Name one with its whole history."
        )
    files = set(listed(fork, "ls-tree", "-r", find(fork, origin.commit) or "HEAD"))
    commits = git(template, "rev-list", "--max-count=2000", "--reverse", "HEAD").split()
    shared = {each: len(files & set(listed(template, "ls-tree", "-r", each))) for each in commits}
    if max(shared.values()) < len(files) / 10:
        raise Refused("That repository does not look like this fork's template.")
    return max(commits, key=shared.__getitem__)


def merge(
    template: Path, base: str, new: str, fork: Path, name: str | None, scratch: Path
) -> dict[str, str]:
    """Leave the result in `scratch`. Return the files with a conflict, and any special cause."""
    scratch.mkdir()
    git(scratch, "init", "--quiet", "--initial-branch=base")
    for setting, value in SCRATCH_SETTINGS.items():
        git(scratch, "config", setting, value)
    commit(scratch, export(template, base, name))
    git(scratch, "branch", "yours")
    git(scratch, "switch", "--quiet", "--create", "template")
    tree, own = export(template, new, name), listed(fork, "ls-files")
    # A folder that the owner has deleted gets no new files either.
    for folder in folders_of(listed(scratch, "ls-files")) - folders_of(own):
        if LIBRARY not in folder.parts or "_tests" in folder.parts:
            shutil.rmtree(tree / folder, ignore_errors=True)
    commit(scratch, tree)
    git(scratch, "switch", "--quiet", "yours")
    tree = scratch.with_name("fork")
    for path in (each for each in own if not (fork / each).is_dir()):
        copy(fork / path, tree / path)
    commit(scratch, tree)
    git(scratch, "merge", "--no-commit", "--no-ff", "template", check=False)
    git(scratch, "rev-parse", "--verify", "MERGE_HEAD")
    unmerged = listed(scratch, "diff", "--name-only", "--diff-filter=U")
    conflicts = {path: "" for path in unmerged if not settle(scratch, path)}
    if PROJECT not in conflicts and (fault := toml_fault(scratch / PROJECT)):
        conflicts[PROJECT] = f"the merged file is not TOML: {fault}"
    return conflicts


def toml_fault(file: Path) -> str | None:
    """Both sides can add the same key or table at different places, and git sees no conflict."""
    try:
        tomllib.loads(file.read_text("utf-8-sig") if file.exists() else "")
    except ValueError as error:
        return str(error)
    return None


def export(template: Path, revision: str, name: str | None) -> Path:
    """What that commit would give a new fork, by its own code for it."""
    tree = template.with_name(revision)
    git(template, "worktree", "add", "--quiet", "--detach", str(tree), revision)
    (tree / ".git").unlink()
    if name:
        command = [sys.executable, "-B", "-m", "template", name]
        done = subprocess.run(command, cwd=tree, capture_output=True, text=True)
        if done.returncode:
            raise Refused(
                f"The template's commit {revision[:7]} cannot start a fork: {done.stderr}"
            )
    return tree


def commit(scratch: Path, tree: Path) -> None:
    kept_out = [f":(exclude){path}" for path in THE_FORKS_OWN]
    git(tree, f"--git-dir={scratch}/.git", "--work-tree=.", "add", "-Af", "--", ".", *kept_out)
    git(scratch, "commit", "--quiet", "--allow-empty", "--message", tree.name)
    git(scratch, "reset", "--quiet", "--hard")
    git(scratch, "clean", "--quiet", "-dfx")


def folders_of(paths: list[str]) -> set[Path]:
    return {folder for path in paths for folder in Path(path).parents}


def settle(scratch: Path, path: str) -> bool:
    """Resolve what needs no judgement. Return whether that was all."""
    sides = {each.split()[2] for each in listed(scratch, "ls-files", "--unmerged", "--", path)}
    file = scratch / path
    if "2" not in sides:  # the owner has deleted it
        file.unlink(missing_ok=True)
        return True
    if "3" not in sides:  # the template has deleted it, and the owner has changed it
        return False
    text, left = file.read_bytes().decode(errors="surrogateescape"), []

    def resolve(hunk: re.Match[str]) -> str:
        lines = (hunk["yours"] + hunk["base"] + hunk["new"]).splitlines()
        are_notes = path.startswith("requirements") and all(x.lstrip()[:1] == "#" for x in lines)
        # Both have added to a list at the same place, such as a dependency or a text.
        if are_notes or ("1" in sides and not hunk["base"] and not path.endswith(".py")):
            return hunk["yours"] + hunk["new"]
        left.append(hunk)
        return f"<<<<<<< yours\n{hunk['yours']}=======\n{hunk['new']}>>>>>>> template\n"

    text, hunks = CONFLICT.subn(resolve, text)
    file.write_bytes(text.encode(errors="surrogateescape"))
    return bool(hunks) and not left


def copy_back(scratch: Path, fork: Path) -> dict[str, str]:
    """Return each path that changed, and git's letter for how."""
    git(scratch, "add", "-Af")
    found = listed(scratch, "diff", "--cached", "--name-status", "--no-renames", "yours")
    changed = dict(zip(found[1::2], found[::2], strict=True))
    for path in (each for each, how in changed.items() if how == "A"):
        if (fork / path).is_file():
            raise Refused(f"The template brings {path}, and git ignores yours. Move yours away.")
    for path in (each for each, how in changed.items() if how == "D"):
        (fork / path).unlink()
    for path in (each for each, how in changed.items() if how != "D"):
        copy(scratch / path, fork / path)
    return changed


def copy(source: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    target.unlink(missing_ok=True)
    shutil.copy(source, target, follow_symlinks=False)


def tell(changed: dict[str, str], conflicts: dict[str, str], new: str) -> str | None:
    if not (changed or conflicts):
        print(f"The fork is up to date with the template's commit {new[:7]}.")
        return None
    for path, how in changed.items():
        print(f"{ {'A': 'added', 'D': 'deleted'}.get(how, 'changed'):8} {path}")
    print(f"\nThe fork now has the template's commit {new[:7]}. Nothing is committed. Next:")
    steps = ["Resolve the conflicts below."] * bool(conflicts)
    steps += ["make lock, if you have added dependencies"] * ("requirements.txt" in changed)
    steps += ["make test-all", f'git add -A && git commit -m "Take the template at {new[:7]}"']
    if any("/migrations/versions/" in path for path in changed):
        steps.append("Back up the database. The next start migrates it.")
    print(*(f"{number}. {step}" for number, step in enumerate(steps, start=1)), sep="\n")
    print("To undo it all: git reset --hard && git clean -fd", flush=True)
    marked = "see its <<<<<<< markers"
    kept = "yours is kept, but the template has deleted or replaced it"
    causes = {path: why or (marked if path in changed else kept) for path, why in conflicts.items()}
    lines = [f"CONFLICT {path}: {why}" for path, why in causes.items()]
    return "\n".join(["", *lines]) if conflicts else None
