"""Sphinx's settings: sphinx-build -W --keep-going docs build/manual"""

import sys
from pathlib import Path

from ase_pso import __version__

sys.path.insert(0, str(Path(__file__).parent / "_site"))

project = "ase-pso"
author = "The ase-pso developers"
copyright = f"2026, {author}"
release = __version__

extensions = ["myst_parser", "site_pages"]
exclude_patterns = ["_site"]
myst_heading_anchors = 3
smartquotes = False  # it would make a dash of an option's two hyphens

html_theme = "furo"
html_title = f"ase-pso {release}"
html_static_path = ["_site/style.css"]
html_css_files = ["style.css"]
html_show_sourcelink = html_copy_source = False
