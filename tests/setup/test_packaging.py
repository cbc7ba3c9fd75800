"""The wheel takes only what is listed, so that no secret can slip in."""

import ast
import tomllib

from tests.servers import ROOT


def test_every_package_that_the_bot_imports_is_shipped():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))
    wheel = set(project["tool"]["hatch"]["build"]["targets"]["wheel"]["only-include"])
    imported = set()
    for path in [
        ROOT / "bot.py",
        *(
            file
            for name in wheel
            for file in ROOT.glob(f"{name}/**/*.py")
            if "_tests" not in file.parts
        ),
    ]:
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import):
                imported |= {alias.name.partition(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and not node.level:
                imported.add(node.module.partition(".")[0])
    ours = {path.name for path in ROOT.iterdir() if path.name.removesuffix(".py") in imported}
    assert "handlers" in ours
    assert not ours - wheel, f"Add {ours - wheel} to only-include in pyproject.toml"
