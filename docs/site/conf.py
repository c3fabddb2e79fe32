"""Sphinx's settings for `make docs`. The README is the front page, and its table of pages the navigation."""

import importlib
import inspect
import re
import shutil
import textwrap
from pathlib import Path

from sphinx.util.inspect import stringify_signature

import ratelab

project, release = "ratelab", ratelab.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc"]
root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/*.md", "docs/reference/*.rst"]
myst_heading_anchors = 4
highlight_language = "text"

html_theme = "furo"
html_title = f"ratelab {release}"
html_show_copyright = html_copy_source = False
html_static_path = html_css_files = ["wide.css"]

default_role = "py:obj"  # so `Codec` in a docstring is a link
add_module_names = False
autodoc_default_options = {
    "members": True,
    "undoc-members": True,
    "imported-members": True,
    "show-inheritance": True,
}
autodoc_inherit_docstrings = False
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
python_maximum_signature_line_length = 100
python_use_unqualified_type_names = True
toc_object_entries_show_parents = "hide"


def add_navigation(app, page, source):
    if page == root_doc:
        for group, links in re.findall(r"^\| (.+?) \| (\[.*) \|$", source[0].partition("## Manual")[2], re.M):
            entries = "".join(
                f"{title} <{path}>\n" for title, path in re.findall(r"\[(.+?)\]\((.+?)\)", links)
            )
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {group}\n\n{entries.replace('`', '')}```\n"
    elif page == "docs/reference":
        source[0] += "\n```{toctree}\n:hidden:\n:glob:\n\nreference/*\n```\n"


def link_across_packages(app, environment, node, content):
    """Link a class that Sphinx does not find in the docstring's package, if exactly one other has it."""
    if node["refdomain"] != "py":
        return None
    python, name = environment.get_domain("py"), node["reftarget"].removeprefix("ratelab.")
    if not name[:1].isupper():  # most such words are arguments
        return None
    found = [key for key, entry in python.objects.items() if key.endswith(f".{name}") and not entry.aliased]
    if len(found) != 1:
        return None
    return python.resolve_xref(environment, node["refdoc"], app.builder, "obj", found[0], node, content)


def as_restructured_text(app, kind, name, value, options, lines):
    """Docstrings are plain text, in which a diagram keeps its lines, and `*` and `|` stand for themselves."""
    paragraphs = "\n".join(lines).split("\n\n")
    for index, text in enumerate(paragraphs):
        if re.search("[─│→].*[─│→].*[─│→]", text) or (text.startswith("  ") and index):
            paragraphs[index] = "::\n\n" + textwrap.indent(text, "  ")
        elif not text.startswith(">>>"):
            text = re.sub(r"(`[^`]*`)|([*|])", lambda found: found[1] or f"\\{found[2]}", text)
            text = re.sub(r"(https://\S+)\n(?=\S)", r"\1\n\n", text)  # a paper's address ends its paragraph
            paragraphs[index] = re.sub(r"(docs/[\w-]+)\.md", r":doc:`/\1`", text)
    lines[:] = "\n\n".join(paragraphs).split("\n")


def show_constructor(app, kind, name, value, options, signature, result):
    """Show a codec's `__init__` in place of `Codec.__new__`, and hide a constructor that is private."""
    if kind == "class" and re.search(r"[( ]_\w+:", signature or ""):
        return "", None
    if kind == "class" and issubclass(value, ratelab.Codec):
        own = inspect.signature(value.__init__)
        own = own.replace(parameters=list(own.parameters.values())[1:], return_annotation=own.empty)
        return stringify_signature(own, unqualified_typehints=True), None
    return None


def skip_plain_override(app, kind, name, value, skip, options):
    """A codec's method without a docstring of its own only repeats the contract in `Codec`."""
    is_override = inspect.isfunction(value) and name in vars(ratelab.Codec) and name != "forward"
    return True if kind == "class" and is_override and not value.__doc__ else None


def add_index(app, error):
    if error is None:
        shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app):
    for package in map(importlib.import_module, ("ratelab", "ratelab.eval")):  # their names load on first use
        vars(package).update({name: getattr(package, name) for name in package.__all__})
    app.connect("source-read", add_navigation)
    app.connect("autodoc-process-docstring", as_restructured_text)
    app.connect("autodoc-process-signature", show_constructor)
    app.connect("autodoc-skip-member", skip_plain_override)
    app.connect("missing-reference", link_across_packages)
    app.connect("build-finished", add_index)
