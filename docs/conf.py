"""Sphinx settings. `make docs` gathers the pages, with the README first, and builds `site/`."""

import mcjax

project, author, release = "mcjax", "The mcjax developers", mcjax.__version__
copyright = f"2026, {author}"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx-mathjax-offline"]
html_theme, html_title, html_copy_source = "furo", "mcjax", False
html_static_path, html_css_files = ["_static"], ["manual.css"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # the tests run them
nb_merge_streams = True

default_role = "code"  # docstrings write `name`, as Markdown does
autodoc_typehints = "none"  # the docstrings give shapes, which say more
autodoc_default_options = {"members": True, "member-order": "bysource"}
napoleon_use_ivar = True
napoleon_attr_annotations = False
