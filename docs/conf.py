"""Sphinx's settings for the manual, which scripts/docs builds.

The pages are ordinary Markdown, so that they also read as files. Only the API's use directives.
"""

import dataclasses
import re
import sys
from typing import Any

from sphinx.application import Sphinx

import jdcev_fem

project = "jdcev-fem"
author = "The jdcev-fem developers"
release = jdcev_fem.__version__

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.mathjax",
    "sphinx.ext.napoleon",
    "sphinx-mathjax-offline",  # Copies MathJax into the site, which then needs no network.
]

myst_heading_anchors = 4
myst_enable_extensions = ["dollarmath"]
# As on a forge, the signs in "from $5 to $10" are not mathematics.
myst_dmath_allow_space = False
myst_dmath_allow_digits = False
smartquotes_action = "D"  # Quotes stay straight, since most of them enclose a value to type.

default_role = "py:obj"  # `name` in a docstring is code, and a link if the name is documented.
add_module_names = False
autodoc_default_options = {
    "members": True,
    "undoc-members": True,
    "inherited-members": "BaseModel, BaseException, object",
    "special-members": "__call__",
    "member-order": "bysource",
}
autodoc_typehints = "signature"
napoleon_attr_annotations = False
maximum_signature_line_length = 88
python_use_unqualified_type_names = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"{project} {release}"
html_static_path = ["_static"]
html_css_files = ["site.css"]
html_show_copyright = False
html_copy_source = False


def add_navigation(app: Sphinx, page: str, source: list[str]) -> None:
    """Make the sidebar from index.md: a group for each section, with the pages that it links to.

    A page that index.md leaves out is then in no group, which fails the build.
    """
    if page != "index":
        return
    for section in source[0].split("\n## ")[1:]:
        caption = section.partition("\n")[0]
        pages = "\n".join(re.findall(r"(?m)^\| \[[^]]+\]\(([^)#]+)\.md\)", section))
        source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{pages}\n```\n"


def is_listed_already(app: Sphinx, kind: str, name: str, *_: Any) -> bool | None:
    """Skip a field that the class's docstring describes, and Pydantic's settings."""
    module = app.env.current_document.autodoc_module
    owner = app.env.current_document.autodoc_class
    docstring = getattr(sys.modules[module], owner).__doc__ if owner else ""
    attributes = docstring.partition("Attributes:")[2]
    return name == "model_config" or bool(re.search(rf"(?m)^ +{name}:", attributes)) or None


def hide_constructor(app: Sphinx, kind: str, name: str, member: Any, *_: Any) -> Any:
    """Users build no result, and they build a `Case` with `parse`."""
    is_result = dataclasses.is_dataclass(member) and hasattr(member, "to_dict")
    return ("", None) if is_result or member is jdcev_fem.Case else None


def setup(app: Sphinx) -> None:
    app.connect("autodoc-skip-member", is_listed_already)
    app.connect("autodoc-process-signature", hide_constructor)
    app.connect("source-read", add_navigation)
