"""The manual as a site. `make docs` builds it, without a network."""

import sys
from pathlib import Path

import qpfit

sys.path.insert(0, str(Path(__file__).parent / "_extensions"))

project, release, copyright = "qpfit", qpfit.__version__, "the qpfit developers"
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
    "sphinx_design",
    "generated_pages",
]
myst_heading_anchors = 4
nb_execution_mode = "off"  # `make notebooks` runs them
default_role = "py:obj"
autodoc_default_options = {"members": True, "inherited-members": "BaseException", "member-order": "alphabetical"}
autodoc_typehints = "none"
autosummary_generate = False
copybutton_prompt_text, copybutton_prompt_is_regexp = r">>> |\.\.\. ", True

html_theme, html_title = "furo", f"qpfit {release}"
html_show_sourcelink = html_copy_source = False
html_static_path, html_css_files = ["_extensions/site.css"], ["site.css"]
