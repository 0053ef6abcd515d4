"""Write the pages of the manual that come from the code: python docs/_site/generated.py"""

from pathlib import Path

from api_page import api_page
from commands_page import commands_page

DOCS = Path(__file__).resolve().parent.parent
COMMAND = "python docs/_site/generated.py"
PAGES = {"api.md": api_page, "commands.md": commands_page}


def text_of(name: str) -> str:
    notice = f"<!-- Do not edit this page. It is written from the code by: {COMMAND} -->"
    return "\n\n".join([notice, *PAGES[name]()]) + "\n"


def main() -> None:
    for name in PAGES:
        (DOCS / name).write_text(text_of(name), encoding="utf-8", newline="\n")
        print(f"Wrote docs/{name}")


if __name__ == "__main__":
    main()
