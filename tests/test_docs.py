"""The pages and docstrings: their examples run, their links lead somewhere, and they cover every public name."""

import doctest
import importlib
import inspect
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from matplotlib import pyplot
from truth import ROOT

import jaxqueue as jq

DOCS = ROOT / "docs"
PAGES = sorted([*ROOT.glob("*.md"), *(page for page in DOCS.rglob("*.md") if DOCS / "generated" not in page.parents)])
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (jq, jq.theory, jq.plot)
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
}


def text_of(page):
    return page.read_text("utf-8")


def tiered(pages):
    """What a newcomer runs first is in the everyday suite. Most other examples compile and simulate."""
    everyday = (ROOT, DOCS / "reference")
    return [
        pytest.param(
            page,
            id=page.relative_to(ROOT).as_posix(),
            marks=[] if page.parent in everyday or page.stem == "first-steps" else [pytest.mark.thorough],
        )
        for page in pages
    ]


def shell_examples(page):
    blocks = re.findall(r"```sh\n(.*?)```", text_of(page), re.DOTALL)
    return [block.removeprefix("pip install . && ") for block in blocks if re.search(r"\bjaxqueue [a-z]+ ", block)]


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    """Examples may write files and open figures."""
    monkeypatch.chdir(tmp_path)
    pyplot.switch_backend("agg")
    yield
    pyplot.close("all")


@pytest.mark.parametrize("page", tiered(page for page in PAGES if re.search(r"(?m)^\s*>>>", text_of(page))))
def test_python_examples(page, scratch):
    failed, attempted = doctest.testfile(
        str(page), module_relative=False, optionflags=doctest.ELLIPSIS, encoding="utf-8"
    )
    assert (failed, attempted > 0) == (0, True)


@pytest.mark.parametrize("page", tiered(filter(shell_examples, PAGES)))
def test_shell_examples(page, tmp_path):
    """A page's blocks run in turn in one folder, as a reader would run them."""
    shutil.copytree(DOCS / "examples", tmp_path / "docs" / "examples")
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    for script in shell_examples(page):
        finished = subprocess.run(
            ["bash", "-e", "-c", script], cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        assert (finished.returncode, bool(finished.stdout)) == (0, True), script + finished.stderr


def modules_with_examples():
    paths = (path for path in sorted((ROOT / "jaxqueue").rglob("*.py")) if ">>> " in text_of(path))
    return [".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__") for path in paths]


@pytest.mark.thorough
@pytest.mark.parametrize("module", modules_with_examples())
def test_docstring_examples(module, scratch):
    failed, attempted = doctest.testmod(importlib.import_module(module), optionflags=doctest.ELLIPSIS)
    assert (failed, attempted > 0) == (0, True)


def test_links_between_pages_lead_somewhere():
    def anchors(page):
        headings = re.findall(r"^#+ (.*)", text_of(page), re.MULTILINE)
        return {""} | {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}

    broken = []
    for page in PAGES:
        for path, anchor in re.findall(r"\]\(([^):#]*)#?([^):]*)\)", text_of(page)):
            target = page.parent / path if path else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append((page.name, path, anchor))
    assert broken == []


def test_every_public_name_is_on_some_page():
    text = "".join(map(text_of, PAGES))
    assert [name for name in (*jq.__all__, *jq.theory.__all__) if f"`{name}" not in text] == []


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_docstring_has_its_arguments_and_an_example(name):
    text = PUBLIC[name].__doc__
    listed = re.findall(r"\w+", " ".join(re.findall(r"^ +([\w, *]+):", text, re.MULTILINE)))
    arguments = [each for each in inspect.signature(PUBLIC[name]).parameters if not each.startswith("_")]
    assert ([each for each in arguments if each not in listed], ">>> " in text) == ([], True)


def test_every_citation_is_in_the_bibliography():
    entries = re.findall(r"^- (.+?) \((\d{4})\)", text_of(DOCS / "background" / "bibliography.md"), re.MULTILINE)
    known = {(author, year) for authors, year in entries for author in re.findall(r"\w+", authors)}
    texts = [*map(text_of, PAGES), *(value.__doc__ for value in PUBLIC.values())]
    cited = {each for text in texts for each in re.findall(r"([A-Z]\w+)(?:'s)?\s+\(((?:19|20)\d\d)[),]", text)}
    assert cited - known == set()


def test_every_page_is_in_its_folder_s_index():
    inner = [page for page in PAGES if page.parent.parent == DOCS and page.name != "index.md"]
    assert [page.name for page in inner if f"]({page.name})" not in text_of(page.with_name("index.md"))] == []
