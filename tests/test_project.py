"""The promises that span the packages: import directions, packaging, and a manual that runs."""

import ast
import importlib.util
import re
from pathlib import Path

import pytest

import ratelab

ROOT = Path(__file__).parents[1]
MAY_IMPORT = {
    "core": set(),
    "classical": set(),
    "learned": {"classical"},
    "eval": set(),
    "train": {"eval"},
    "cli": {"classical", "eval", "train"},
}
MODULES = {
    ".".join(("ratelab", *path.relative_to(ROOT).with_suffix("").parts))
    .replace("ratelab.core", "ratelab")
    .removesuffix(".__init__"): path
    for folder in MAY_IMPORT
    for path in (ROOT / folder).rglob("*.py")
}
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def imported_names(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("folder", MAY_IMPORT)
def test_imports_run_one_way(folder):
    forbidden = {("ratelab", other) for other in MAY_IMPORT.keys() - MAY_IMPORT[folder] - {folder}}
    for path in (ROOT / folder).rglob("*.py"):
        assert not forbidden & {tuple(name.split(".")[:2]) for name in imported_names(path)}, path


def test_every_module_is_installed():
    assert [name for name in MODULES if importlib.util.find_spec(name) is None] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_manual_runs_and_its_links_lead_somewhere(page, photo, tmp_path, monkeypatch):
    text = page.read_text()
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", text):
        assert (page.parent / target).exists(), target
    monkeypatch.chdir(tmp_path)
    ratelab.write_image("photo.png", photo)
    for index, image in enumerate((photo, photo.flip(1), photo.flip(2))):
        ratelab.write_image(f"photos/{index}.png", image)
    namespace = {"__name__": "manual"}
    for block in re.findall(r"(?<!<!-- not run -->\n)^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
        exec(compile(block, page.name, "exec"), namespace)
