"""Make a site of pages that are written to be read in the repository.

The list of links on an index page is its table of contents. A link to a notebook or to a page at the top of the
repository leads to its copy in `generated/`. The README is the front page.
"""

import os
import re
from pathlib import Path

from sphinx.application import Sphinx

DOCS = Path(__file__).resolve().parent.parent
GENERATED = DOCS / "generated"

_README = DOCS.parent / "README.md"
_TOP_PAGES = ("CONTRIBUTING.md", "CHANGELOG.md")
_LINK = re.compile(r"(?<=\]\()[\w./-]+(?=[#)])")
_LISTED = re.compile(r"^- \[([^]]+)\]\(([\w./-]+)\.md\)", re.MULTILINE)


def generate(name: str, text: str) -> None:
    (GENERATED / name).write_text(text, "utf-8")


def relinked(text: str, written_in: Path, shown_in: Path) -> str:
    """Markdown from one folder, with links that work from another."""

    def target(link: re.Match[str]) -> str:
        path = (written_in / link[0]).resolve()
        copy = DOCS / "index.md" if path == _README else GENERATED / f"{path.stem}.md"
        is_outside = DOCS not in path.parents
        return Path(os.path.relpath(copy if is_outside and copy.exists() else path, shown_in)).as_posix()

    return _LINK.sub(target, text)


def toctree(entries: list[str]) -> str:
    return "\n".join(["", "```{toctree}", ":hidden:", *entries, "```", ""]) if entries else ""


def _clear(app: Sphinx) -> None:
    """Only the notebooks that have been run are kept from the last build."""
    GENERATED.mkdir(exist_ok=True)
    for path in GENERATED.iterdir():
        if path.suffix != ".ipynb":
            path.unlink()


def _copy_top_pages(app: Sphinx) -> None:
    # They link to each other, so each must exist before any is relinked.
    for name in _TOP_PAGES:
        generate(name, "")
    for name in _TOP_PAGES:
        generate(name, relinked((DOCS.parent / name).read_text("utf-8"), DOCS.parent, GENERATED))


def _adapt(app: Sphinx, name: str, source: list[str]) -> None:
    folder = (DOCS / name).parent
    if folder == GENERATED:
        return
    text = relinked(source[0], folder, folder)
    listed = _LISTED.findall(text) if Path(name).name == "index" else []
    if name == "index":
        app.env.note_dependency(_README)
        text = relinked(_README.read_text("utf-8"), DOCS.parent, DOCS)
    # The blank line that ends an example is there for doctest.
    source[0] = text.replace("\n\n```\n", "\n```\n") + toctree([f"{title} <{page}>" for title, page in listed])


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", _clear, priority=400)
    app.connect("builder-inited", _copy_top_pages, priority=600)
    app.connect("source-read", _adapt)
