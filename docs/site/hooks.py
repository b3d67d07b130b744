"""MkDocs hooks that make a site of pages written to be read in the repository.

The README becomes the home page, and its table of the manual the menu. A notebook or a source file
that a page links to becomes a page too. MkDocs then checks every link and heading.
"""

import json
import posixpath
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[2]
LINK = re.compile(r"(?P<ticks>`+).*?(?P=ticks)|\]\((?![a-z]+:|#)(?P<file>[^)#\s]+)", re.DOTALL)
"""The file in a relative link. Code is matched too, so that what looks like a link in it is not."""
MATH = re.compile(r"^```math\n(.*?)^```$", re.DOTALL | re.MULTILINE)
IMAGES = (".png", ".svg")

sources: dict[str, str] = {}
"""For each page of the site, its file in the repository."""


def on_config(config: Any) -> None:
    manual = (ROOT / "README.md").read_text(encoding="utf-8").partition("\n## Manual")[2]
    pages = [f"docs/{page.name}" for page in sorted(ROOT.glob("docs/*.md"))]
    listed = dict.fromkeys([*linked_files(manual, "README.md"), *pages])
    config.nav = [
        {"Home": "index.md"},
        {"Manual": [site_path(file) for file in listed if file in pages]},
        {"Notebooks": [site_path(file) for file in listed if file.endswith(".ipynb")]},
    ]


def on_files(files: Files, config: Any) -> Files:
    sources.clear()
    waiting = ["README.md", *(f"docs/{page.src_uri}" for page in files.documentation_pages())]
    while waiting:
        file = waiting.pop()
        if site_path(file) in sources or not (ROOT / file).is_file():
            continue
        sources[site_path(file)] = file
        is_image = file.endswith(IMAGES)
        if files.get_file_from_path(site_path(file)) is None:
            content = (ROOT / file).read_bytes() if is_image else as_markdown(file)
            files.append(File.generated(config, site_path(file), content=content))
        waiting += [] if is_image else linked_files(as_markdown(file), file)
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    here = page.file.src_uri

    def moved(link: re.Match) -> str:
        if not link["file"]:
            return link[0]
        target = site_path(resolved(link["file"], sources[here]))
        return f"]({posixpath.relpath(target, posixpath.dirname(here) or '.')}"

    return MATH.sub(lambda math: convert(math[1], display="block"), LINK.sub(moved, markdown))


def resolved(link: str, source: str) -> str:
    return posixpath.normpath(posixpath.join(posixpath.dirname(source), link))


def linked_files(markdown: str, source: str) -> list[str]:
    return [resolved(link["file"], source) for link in LINK.finditer(markdown) if link["file"]]


def site_path(file: str) -> str:
    path = "index.md" if file == "README.md" else file.removeprefix("docs/").lstrip(".")
    return path if path.endswith((".md", *IMAGES)) else f"{path.removesuffix('.ipynb')}.md"


def as_markdown(file: str) -> str:
    text = (ROOT / file).read_text(encoding="utf-8")
    if file.endswith(".md"):
        return text
    if file.endswith(".ipynb"):
        return "\n\n".join(map(cell_as_markdown, json.loads(text)["cells"]))
    return f"# {file}\n\n{fenced(text, Path(file).suffix.lstrip('.') or 'text')}"


def cell_as_markdown(cell: dict) -> str:
    if cell["cell_type"] != "code":
        return "".join(cell["source"])
    parts = [fenced("".join(cell["source"]), "python")]
    for output in cell["outputs"]:
        data = output.get("data", {"text/plain": output.get("text", "")})
        if "image/png" in data:
            parts.append(f"![A plot](data:image/png;base64,{''.join(data['image/png']).strip()})")
        elif text := "".join(data.get("text/plain", "")):
            parts.append(fenced(text, "text"))
    return "\n\n".join(parts)


def fenced(code: str, language: str) -> str:
    fence = "`" * max([2, *map(len, re.findall("`+", code))]) + "`"
    return f"{fence}{language}\n{code.rstrip()}\n{fence}"
