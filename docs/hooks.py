"""MkDocs hooks. They add pages from outside this folder, and turn formulas into MathML, which needs no script."""

import html
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[1]


def tutorial_page(script: Path) -> str:
    """A script in percent format as Markdown, with each figure after the cell that saves it."""
    parts = []
    for kind, cell in re.findall(r"^# %%(.*?)\n(.*?)(?=^# %%|\Z)", script.read_text(), re.M | re.S):
        if kind:
            parts.append(re.sub(r"^# ?", "", cell.strip(), flags=re.M))
        else:
            parts.append(f"```python\n{cell.strip()}\n```")
            parts += [f"![The figure {name}](../figures/{name})" for name in re.findall(r'savefig.*"(\w+\.png)"', cell)]
    return "\n\n".join(parts)


def on_files(files: Files, config: Any) -> Files:
    pages = {f"tutorials/{script.stem}.md": tutorial_page(script) for script in (ROOT / "tutorials").glob("*.py")}
    for name in ("README.md", "CONTRIBUTING.md", "CHANGELOG.md"):
        pages[name.replace("README", "index")] = (ROOT / name).read_text().replace("](docs/", "](")
    for path, content in pages.items():
        files.append(File.generated(config, path, content=content))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """In the repository, links lead to the tutorials' scripts. On the site, they lead to their pages."""
    return re.sub(r"\]\(\.\./tutorials/(\w+)\.py\)", r"](tutorials/\1.md)", markdown)


def on_page_content(content: str, **_: Any) -> str:
    def render(formula: re.Match[str]) -> str:
        return convert(html.unescape(formula[2]), display="block" if formula[1] == "div" else "inline")

    return re.sub(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', render, content, flags=re.S)
