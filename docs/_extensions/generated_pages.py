"""Pages that are made from other sources at each build: the notebooks, their gallery, and the command's help."""

import base64
import json
import re
import shutil
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

from sphinx.application import Sphinx

DOCS = Path(__file__).parents[1]
GENERATED, NOTEBOOKS = DOCS / "generated", DOCS.parent / "notebooks"
COMMANDS = ("fit", "batch", "sample", "profile", "critical-radius")


def figures(notebook: Path) -> Iterator[tuple[str, bytes]]:
    """Each with the heading that it stands under."""
    heading = ""
    for cell in json.loads(notebook.read_text(encoding="utf-8"))["cells"]:
        if cell["cell_type"] == "markdown":
            heading = (re.findall(r"^#+ (.*)", "".join(cell["source"]), re.MULTILINE) or [heading])[-1]
        for output in cell.get("outputs", []):
            if image := output.get("data", {}).get("image/png"):
                yield heading, base64.b64decode(image)


def gallery() -> str:
    cards = []
    for notebook in sorted(NOTEBOOKS.glob("*.ipynb")):
        for heading, image in figures(notebook):
            name = f"figure_{len(cards)}.png"
            (GENERATED / name).write_bytes(image)
            anchor = re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-")
            cards.append(
                f"```{{grid-item-card}}\n:img-top: {name}\n:img-alt: {heading}\n:link: {notebook.stem}\n"
                f":link-type: doc\n[{heading}]({notebook.name}#{anchor})\n```"
            )
    opening = "# Gallery\n\nEach figure leads to the notebook that draws it.\n\n````{grid} 1 2 2 3\n:gutter: 2\n\n"
    return opening + "\n\n".join(cards) + "\n````\n"


def flags() -> str:
    page = "# Flags\n\nThis is the command's own help. [Command line](../command-line.md) explains its use.\n"
    for command in COMMANDS:
        words = [sys.executable, "-m", "qpfit", command, "--help"]
        text = subprocess.run(words, capture_output=True, check=True, encoding="utf-8").stdout
        page += f"\n## qpfit {command}\n\n```text\n{text}```\n"
    return page


def write_pages(_: Sphinx) -> None:
    shutil.rmtree(GENERATED, ignore_errors=True)
    shutil.copytree(NOTEBOOKS, GENERATED, ignore=shutil.ignore_patterns("*.py", ".*", "__pycache__"))
    for notebook in GENERATED.glob("*.ipynb"):
        notebook.write_text(notebook.read_text(encoding="utf-8").replace("](../docs/", "](../"), encoding="utf-8")
    (GENERATED / "gallery.md").write_text(gallery(), encoding="utf-8")
    (GENERATED / "flags.md").write_text(flags(), encoding="utf-8")


def point_links_at_the_site(_: Sphinx, page: str, text: list[str]) -> None:
    """The pages' links also work in the repository, where the notebooks lie beside `docs`."""
    text[0] = text[0].replace("](../notebooks/", "](generated/")


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", write_pages)
    app.connect("source-read", point_links_at_the_site)
