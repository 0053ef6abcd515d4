"""A Sphinx extension that adapts the pages to the site, so that they can stay plain Markdown.

The README becomes the front page, and its tables of pages become the contents. Links to files
outside the manual are checked.
"""

import re
from pathlib import Path

from sphinx.application import Sphinx
from sphinx.util import logging

DOCS = Path(__file__).resolve().parent.parent
README = DOCS.parent / "README.md"
LINK = re.compile(r"\[([^\[\]]+)\]\((\.\./[^)#]*)[^)]*\)")


def front_page() -> str:
    text = README.read_text(encoding="utf-8").replace("](docs/", "](")
    text = text.replace("](CITATION", "](../CITATION").replace("](LICENSE", "](../LICENSE")
    for caption, rows in re.findall(r"^\| (.+?) \|.*\n\|-.*\n((?:\| \[.*\n)+)", text, re.MULTILINE):
        pages = "\n".join(re.findall(r"^\| \[.+?\]\((.+?)\.md\)", rows, re.MULTILINE))
        text += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{pages}\n```\n"
    return text


def complete(app: Sphinx, page: str, source: list[str]) -> None:
    def checked(link: re.Match[str]) -> str:
        """A file beyond the manual becomes a download. A folder cannot, so it stays a name."""
        target = ((DOCS / page).parent / link[2]).resolve()
        if not target.exists():
            logging.getLogger(__name__).warning(f"no such file: {link[2]}", location=page)
        if target == README:
            return f"[{link[1]}](/index.md)"
        return link[0] if target.is_file() else link[1]

    if page == "index":
        app.env.note_dependency(README)
        source[0] = front_page()
    source[0] = LINK.sub(checked, source[0])


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("source-read", complete)
    return {"parallel_read_safe": True}
