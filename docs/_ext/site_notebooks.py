"""Run the notebooks that the list of tutorials links to, and write each as a page with its results and pictures.

A notebook is run again when it or the version changes. Delete `docs/generated/` to run them all.
"""

import base64
import hashlib
import os
import re
import tempfile
from pathlib import Path

import nbclient
import nbformat
from nbformat import NotebookNode
from site_pages import DOCS, GENERATED, generate, relinked
from sphinx.application import Sphinx
from sphinx.util import logging
from traitlets.config import Config

_LONGEST_CELL = 600
"""Seconds. Every cell takes a few, so one that takes this long has hung."""


def _executed(path: Path, release: str) -> NotebookNode:
    digest = hashlib.sha256(path.read_bytes() + release.encode()).hexdigest()[:16]
    kept = GENERATED / f"{path.stem}-{digest}.ipynb"
    if not kept.exists():
        logging.getLogger(__name__).info(f"running {path.name}")
        notebook = nbformat.read(path, as_version=4)
        with tempfile.TemporaryDirectory() as folder:
            # Sockets in a private folder, where there are such, and not ports that any local user can reach.
            transport = {"transport": "ipc", "ip": f"{folder}/kernel"} if os.name == "posix" else {}
            config = Config(KernelManager=transport)
            nbclient.execute(notebook, cwd=folder, timeout=_LONGEST_CELL, coalesce_streams=True, config=config)
        generate(kept.name, nbformat.writes(notebook))
    return nbformat.read(kept, as_version=4)


def _output(output: NotebookNode, name: str) -> str:
    data = output.get("data", {})
    if "image/png" in data:
        (GENERATED / f"{name}.png").write_bytes(base64.b64decode(data["image/png"]))
        return f"![The picture that the cell above draws]({name}.png)"
    if "text/html" in data:
        return f'```{{raw}} html\n<div class="output">{data["text/html"]}</div>\n```'
    return f"```{{code-block}} text\n:class: output\n\n{data.get('text/plain', output.get('text'))}\n```"


def _page(path: Path, notebook: NotebookNode) -> str:
    install = next(cell for cell in notebook.cells if cell.cell_type == "code")
    parts = []
    for number, cell in enumerate(notebook.cells):
        if cell is install:
            parts.append(f"{{download}}`Download this notebook <../../notebooks/{path.name}>` to run it yourself.")
        elif cell.cell_type == "markdown":
            parts.append(relinked(cell.source, path.parent, GENERATED))
        else:
            parts.append(f"```python\n{cell.source}\n```")
            parts += [_output(each, f"{path.stem}-{number}-{place}") for place, each in enumerate(cell.outputs)]
    return "\n\n".join(parts) + "\n"


def _generate(app: Sphinx) -> None:
    index = DOCS / "tutorials" / "index.md"
    for link in re.findall(r"\]\(([\w./-]+\.ipynb)\)", index.read_text("utf-8")):
        path = (index.parent / link).resolve()
        generate(f"{path.stem}.md", _page(path, _executed(path, app.config.release)))


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", _generate)
