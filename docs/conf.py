"""The site: `sphinx-build -W docs site`. It needs no network, to build or to read."""

import sys
from pathlib import Path

import jaxqueue

sys.path.insert(0, str(Path(__file__).parent / "_ext"))

project = "jaxqueue"
release = jaxqueue.__version__

extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "myst_parser",
    "sphinx_copybutton",
    "site_commands",
    "site_mathml",
    "site_notebooks",
    "site_pages",
    "site_python",
]
exclude_patterns = ["_ext", "_static", "**/*.ipynb"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
smartquotes_action = "D"
"""Dashes alone: the quotes of a value such as "auto" must survive being copied."""

default_role = "py:obj"
autodoc_typehints = "none"
autosummary_generate = False
napoleon_use_ivar = True
python_use_unqualified_type_names = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"jaxqueue {release}"
html_static_path = ["_static"]
html_css_files = ["site.css"]
html_math_renderer = "mathml"
html_show_copyright = False
html_copy_source = False
copybutton_prompt_text = r">>> |\.\.\. ?"
copybutton_prompt_is_regexp = True
