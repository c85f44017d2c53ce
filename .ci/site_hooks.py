"""For MkDocs: the README is the site's first page, and what the manual links to outside docs/ comes along."""

from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

_ROOT = Path(__file__).parents[1]


def on_files(files: Files, config: Any) -> Files:
    outside = [_ROOT / "LICENSE", *(_ROOT / "data_manifest").iterdir(), *(_ROOT / "examples").rglob("*.py")]
    for path in outside:
        files.append(File.generated(config, path.relative_to(_ROOT).as_posix(), abs_src_path=str(path)))
    files.append(File.generated(config, "index.md", content=(_ROOT / "README.md").read_text().replace("](docs/", "](")))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    return markdown.replace("](../", "](")
