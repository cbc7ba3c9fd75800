"""Edits to the project's files. Nothing is written until all of them have been worked out."""

import ast
import re
import shutil
from collections.abc import Collection, Iterator
from pathlib import Path

# A table's row; or else a list's item or a paragraph, with the lines that continue it.
PIECE = re.compile(r"^\| .*\n|^.+\n(?:(?![-|] |\d+\. ).+\n)*", re.MULTILINE)
STATEMENTS = (ast.Expr, ast.Assign, ast.AnnAssign, ast.AugAssign)


class Project:
    def __init__(self, root: Path) -> None:
        self.root = root
        self.texts: dict[Path, str] = {}
        self.doomed: list[Path] = []

    def find(self, patterns: str) -> list[Path]:
        return [path for pattern in patterns.split() for path in sorted(self.root.glob(pattern))]

    def read(self, path: Path) -> str:
        return self.texts[path] if path in self.texts else path.read_text("utf-8-sig")

    def delete(self, patterns: str) -> None:
        self.doomed += self.find(patterns)

    def replace(self, patterns: str, old: str, new: str = "") -> None:
        """`old` is a regular expression, in which ^ and $ match at each line."""
        for path in self.find(patterns):
            self.texts[path] = re.sub(old, new, self.read(path), flags=re.MULTILINE)

    def cut_prose(self, patterns: str, topic: str) -> None:
        """Remove each Markdown section, paragraph, item and row that is about `topic`."""
        self.replace(patterns, rf"^## .*(?:{topic}).*\n(?:(?!## ).*\n)*")
        for path in self.find(patterns):
            text = PIECE.sub(lambda m: "" if re.search(topic, m[0]) else m[0], self.read(path))
            text = re.sub(r"(?<!`)\n\n\n(?=[^@a-z\n])", "\n\n", text)  # code keeps its two lines
            self.texts[path] = text.rstrip() + "\n"

    def cut_code(self, patterns: str, names: str) -> None:
        """Remove what defines or uses these names, and then the imports that nothing needs."""
        for path in self.find(patterns):
            text = self.read(path)
            cuts = [(node, "") for node in about(ast.parse(text), names.split())]
            text = splice(text, cuts)
            are_offered = "# ruff: noqa: F401" in text  # for the lines that the owner adds
            unused = [] if are_offered else list(unused_imports(ast.parse(text)))
            self.texts[path] = splice(text, unused)

    def save(self) -> None:
        for path, text in self.texts.items():
            path.write_text(text, "utf-8", newline="\n")
        for path in self.doomed:
            if path.is_dir():
                shutil.rmtree(path)
            else:
                path.unlink(missing_ok=True)


def words_in(tree: ast.AST) -> set[object]:
    """Each name, attribute and literal."""
    fields = {ast.Name: "id", ast.Attribute: "attr", ast.Constant: "value"}
    return {getattr(node, fields[type(node)]) for node in ast.walk(tree) if type(node) in fields}


def about(tree: ast.AST, names: Collection[str]) -> Iterator[ast.stmt]:
    for node in ast.iter_child_nodes(tree):
        if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef) and node.name in names:  # noqa: SIM114
            yield node
        elif isinstance(node, STATEMENTS) and words_in(node) & {*names}:
            yield node
        else:
            yield from about(node, names)


def unused_imports(tree: ast.Module) -> Iterator[tuple[ast.stmt, str]]:
    used = words_in(tree) | {"annotations"}
    for node in tree.body:
        if isinstance(node, ast.ImportFrom):
            kept = [ast.unparse(each) for each in node.names if (each.asname or each.name) in used]
            if len(kept) < len(node.names):
                line = f"from {node.module} import {', '.join(kept)}\n"
                if len(line) > 100:
                    names = "".join(f"    {name},\n" for name in kept)
                    line = f"from {node.module} import (\n{names})\n"
                yield node, line if kept else ""


def splice(text: str, changes: list[tuple[ast.stmt, str]]) -> str:
    """Put new text in each statement's place. With none, its comment and spacing go too."""
    lines = [f"{line}\n" for line in text.removesuffix("\n").split("\n")]
    for node, new in reversed(changes):
        start, end = node.lineno - 1, node.end_lineno or node.lineno
        if not new and not "".join(lines[end : end + 1]).strip():
            while lines[start - 1].lstrip().startswith("#"):
                start -= 1
            while not lines[start - 1].strip():
                start -= 1
        lines[start:end] = [new] if new else []
    return "".join(lines)
