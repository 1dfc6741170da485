"""MkDocs hooks that bring the README and the examples into the site.

The pages link to each other as they lie in the repository, so that they read well there too.
"""

import json
import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

ROOT = Path(__file__).resolve().parents[1]


def on_files(files: Files, config: Any) -> Files:
    """Add what lies outside docs/."""
    pages = {"index.md": "README.md", "CONTRIBUTING.md": "CONTRIBUTING.md"}
    for name, source in pages.items():
        text = (ROOT / source).read_text().replace("](docs/", "](")
        files.append(File.generated(config, name, content=text))
    examples = [p for p in (ROOT / "examples").rglob("*.*") if "__pycache__" not in p.parts]
    for path in [ROOT / "LICENSE", ROOT / "CITATION.cff", *examples]:
        name = path.relative_to(ROOT)
        files.append(File.generated(config, name.as_posix(), abs_src_path=str(path)))
        if path.suffix == ".ipynb":
            page = name.with_suffix(".md").as_posix()
            files.append(File.generated(config, page, content=_notebook(path)))
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    """Point the links that leave docs/ at what `on_files` has added."""
    if "/" in page.file.src_uri:
        return markdown.replace("](../docs/", "](../")
    return re.sub(r"\.ipynb\)", ".md)", markdown.replace("](../", "]("))


def _notebook(path: Path) -> str:
    """Return a notebook's cells as one page."""
    cells = json.loads(path.read_text())["cells"]
    parts = [
        f"```python\n{text}\n```" if cell["cell_type"] == "code" else text
        for cell, text in zip(cells, ("".join(cell["source"]) for cell in cells), strict=True)
    ]
    return "\n\n".join([*parts, f"[Download this notebook]({path.name})."])
