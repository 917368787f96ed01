"""The manual as a site: scripts/manual. The pages are plain Markdown; the API reference is the docstrings."""

import importlib.metadata
import re

project = "fastrwa"
release = importlib.metadata.version("fastrwa")
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.viewcode"]
html_theme = "furo"
html_title = "fastrwa"
html_show_copyright = False

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

default_role = "code"
add_module_names = False
python_maximum_signature_line_length = 100
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
autodoc_default_options = {"members": True, "undoc-members": True, "inherited-members": "object, tuple, Exception"}


def _as_restructured_text(app, what, name, obj, options, lines):
    """Docstrings are plain text: * and | are mathematics, and a line "argument: meaning" starts an item."""
    converted, in_item = [], False
    for line in lines:
        line = re.sub(r"`[^`]*`\w?|[*|]|_(?!\w)", _escaped, line.strip())
        if item := re.match(r"([a-z_]\w*(?:, \w+)*): (.*)", line):
            converted += ["", f"* **{item[1]}**: {item[2]}"]
        else:
            converted.append(f"  {line}" if in_item and line else line)
        in_item = bool(item or in_item and line)
    lines[:] = [*converted, ""]


def _escaped(match):
    text = match[0]
    if not text.startswith("`"):
        return "\\" + text
    return text if text.endswith("`") else f"{text[:-1]}\\ {text[-1]}"


def _is_internal(app, what, name, obj, skip, options):
    """Members that only fastrwa's other packages use say so in their first word."""
    return True if str(obj.__doc__).startswith("Internal") else None


def setup(app):
    app.connect("autodoc-skip-member", _is_internal)
    app.connect("autodoc-process-docstring", _as_restructured_text)
