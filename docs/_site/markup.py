"""Small pieces of Markdown that the generated pages share."""

import re
import textwrap

WIDTH = 100
# An RST role, a literal in single or double backquotes, or a word in bold.
_MARKED = re.compile(r":[a-z:]+:`~?([^`]+)`|``(.+?)``|`([^`]+)`|(\*\*\w+\*\*)", re.DOTALL)
# A space before a word that would open a list, a quotation or a heading at the start of a line.
_BEFORE_A_MARKER = re.compile(r" (?=(?:[-+#=]+|\d+[.)])(?: |$)|>)")


def anchor(heading: str) -> str:
    """Return the link to a heading, as GitHub and MyST form it."""
    return "#" + re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-")


def fenced(code: str) -> str:
    """Return a block of code that the tests of the manual do not run."""
    return f"```text\n{textwrap.dedent(code)}\n```"


def from_rst(text: str) -> str:
    """Return running text as Markdown. Roles and literals become code, and the rest is escaped."""
    pieces, end = [], 0
    for match in _MARKED.finditer(text):
        code = match[1] or match[2] or match[3]
        pieces += [_escaped(text[end : match.start()]), f"`{code}`" if code else match[0]]
        end = match.end()
    return "".join([*pieces, _escaped(text[end:])])


def _escaped(text: str) -> str:
    return re.sub(r"[*\\]|<(?=[A-Za-z/])|(?<!\w)_", r"\\\g<0>", text)


def wrapped(text: str, first: str = "", later: str = "") -> str:
    """Return a paragraph in lines of limited width, with a prefix for the first and the later."""
    joined = _BEFORE_A_MARKER.sub("\0", " ".join(text.split()))
    indents = {"initial_indent": first, "subsequent_indent": later}
    lines = textwrap.fill(joined, WIDTH, break_long_words=False, break_on_hyphens=False, **indents)
    return lines.replace("\0", " ")
