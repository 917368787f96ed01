"""The Python examples of the README and of docs/, each page's run from top to bottom."""

import re
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


class Example(NamedTuple):
    code: str  # after blank lines, so that a traceback gives the page's own line numbers
    picture: Path | None  # the image that follows it at once, which it draws


def examples(page, language="python"):
    text = page.read_text(encoding="utf-8")
    for block in re.finditer(rf"^```{language}\n(.*?)^```\n+(?:!\[[^\]]*\]\((.*?)\))?", text, re.DOTALL | re.MULTILINE):
        yield Example("\n" * text.count("\n", 0, block.start(1)) + block[1], block[2] and page.parent / block[2])


def run_page(page, after=lambda example: None):
    """The names that the page's examples define."""
    names = {"__name__": "manual"}
    for example in examples(page):
        exec(compile(example.code, str(page), "exec"), names)
        after(example)
    return names
