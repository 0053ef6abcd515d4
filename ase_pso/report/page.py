"""The builder of self-contained HTML pages."""

import base64
from collections.abc import Iterable, Sequence
from html import escape

from ase_pso.io.text import html_table
from ase_pso.properties.results import Finding
from ase_pso.version import __version__

_STYLE = """
body {font: 16px/1.5 system-ui, sans-serif; color: #1c1e21; background: #fff; margin: 0}
main {max-width: 62rem; margin: auto; padding: 1rem 1.25rem 3rem; overflow-wrap: anywhere}
h1 {font-size: 1.6rem; margin-bottom: .6rem}
h2 {font-size: 1.2rem; margin: 2rem 0 .5rem; border-bottom: 1px solid #d5d9de}
.verdict {border-left: .4rem solid #2e7d32; background: #edf7ee; padding: .7rem 1rem}
.verdict p {margin: 0; font-size: 1.15rem; font-weight: 600}
.verdict ul {margin: .4rem 0 0; padding-left: 1.2rem}
.caution {border-color: #b26a00; background: #fff6e5}
.unsafe {border-color: #c62828; background: #fdecec}
.table {overflow-x: auto; margin: .8rem 0}
table {border-collapse: collapse; font-variant-numeric: tabular-nums; overflow-wrap: normal}
th, td {padding: .2rem .7rem; text-align: right; border-bottom: 1px solid #e6e9ed}
th {border-color: #8a929c}
th:first-child, td:first-child {text-align: left; padding-left: 0}
img {max-width: 100%; height: auto}
footer, ol {font-size: .9rem; color: #50565e}
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


class Page:
    """A self-contained HTML page, which opens with a verdict and a list of findings.

    All text that goes in is escaped, and the page runs no script.
    """

    def __init__(self, title: str, level: str, verdict: str, findings: Iterable[Finding]) -> None:
        points = "".join(
            f"<li><b>{level.capitalize()}:</b> {escape(text)}</li>" for level, text in findings
        )
        self._title, self._parts = title, [f"<h1>{escape(title)}</h1>"]
        self._parts.append(
            f'<div class="verdict {level}"><p>{escape(verdict)}</p><ul>{points}</ul></div>'
        )

    def heading(self, text: str) -> None:
        self._parts.append(f"<h2>{escape(text)}</h2>")

    def text(self, text: str) -> None:
        self._parts.append(f"<p>{escape(text)}</p>")

    def table(self, rows: Sequence[Sequence[str]]) -> None:
        self._parts.append(f'<div class="table">{html_table(rows)}</div>')

    def picture(self, png: bytes, description: str) -> None:
        self._parts.append(f'<img alt="{escape(description)}" src="{_address("image/png", png)}">')

    def download(self, name: str, text: str, description: str) -> None:
        address = _address("chemical/x-xyz", text.encode(errors="replace"))
        link = f'<a download="{escape(name)}" href="{address}">{escape(name)}</a>'
        self._parts.append(f"<p>{link} {escape(description)}</p>")

    def methods(self, text: str, sources: Iterable[str]) -> None:
        self.heading("Methods")
        self.text(text)
        items = "".join(f"<li>{escape(source)}</li>" for source in dict.fromkeys(sources))
        self._parts.append(f"<ol>{items}</ol>")

    def html(self) -> str:
        body = "\n".join(self._parts)
        text = f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<title>{escape(self._title)}</title>
<style>{_STYLE}</style>
</head>
<body><main>
{body}
<footer>Made by ase-pso {__version__}.</footer>
</main></body>
</html>
"""
        return text.encode(errors="replace").decode()  # a file's name may hold stray bytes


def _address(kind: str, content: bytes) -> str:
    return f"data:{kind};base64,{base64.b64encode(content).decode()}"
