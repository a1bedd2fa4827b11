"""Draw the figure of each guide from its first example: python docs/draw_figures.py [PAGE ...]"""

import contextlib
import io
import re
import shlex
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

from matplotlib import pyplot

import qpfit

DOCS = Path(__file__).resolve().parent
WIDTH = 1100  # in pixels, at most: a little more than the site's column


def draw(page: Path) -> None:
    """Run the page's first example. Save what it draws, or for a command the figure of its report."""
    language, code = re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)[0]
    if language == "python":
        exec(code, {})
    else:
        words = shlex.split(code.replace("\\\n", " ").splitlines()[0])
        subprocess.run([sys.executable, "-m", *words], check=True, capture_output=True)
        qpfit.load_fit(words[words.index("-o") + 1]).plot()
    figure = pyplot.gcf()
    figure.savefig(DOCS / "figures" / f"{page.stem}.png", dpi=min(100, WIDTH / figure.get_figwidth()))
    pyplot.close("all")


if __name__ == "__main__":
    warnings.simplefilter("ignore", qpfit.FitWarning)
    pages = [page for page in DOCS.glob("*.md") if f"](figures/{page.stem}.png)" in page.read_text(encoding="utf-8")]
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), contextlib.redirect_stdout(io.StringIO()):
        Path("data").symlink_to(DOCS.parent / "data")
        for page in pages:
            if page.stem in sys.argv[1:] or len(sys.argv) == 1:
                draw(page)
