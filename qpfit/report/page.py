"""The HTML report. Everything that came from the user is escaped."""

import re
from base64 import b64encode
from html import escape

from qpfit.report.text import Rows, Summary, next_step, opening, reason, sections, verdict

STYLE = """
body { font: 16px/1.45 system-ui, sans-serif; color: #1b1b1b; background: #fff; max-width: 76rem; margin: 1.5rem auto;
       padding: 0 1rem; overflow-wrap: anywhere; }
h1 { font-size: 1.25rem; } h2 { font-size: 1.1rem; margin: 1.3rem 0 .4rem; }
table { border-collapse: collapse; width: 100%; }
th, td { padding: .25rem .8rem .25rem 0; border-top: 1px solid #e4e4e4; vertical-align: top; }
th { font-weight: 600; width: 30%; }
details details, details figure { margin-left: 1rem; }
details { border-top: 1px solid #ccc; } details[open] { padding-bottom: 1rem; }
summary { padding: .6rem 0; font-weight: 600; cursor: pointer; }
pre { background: #f4f4f4; padding: .8rem; white-space: pre-wrap; }
figure { margin: 1rem 0; } figure div { overflow-x: auto; } img { width: 100%; }
figcaption, footer { color: #555; font-size: .9rem; } footer { margin-top: 1rem; } .narrow { display: none; }
@media (max-width: 40rem) {
  img { width: 285%; } .narrow { display: block; color: #555; font-size: .9rem; }
  th, td { display: block; width: auto; } th { padding-bottom: 0; } th + td { border: 0; padding-top: 0; }
}
"""


def banner(found: Summary, advice: str) -> str:
    """Return the coloured box with the verdict, its reason and the next step."""
    colour = {"good": "#009E73", "approximate": "#E69F00", "failed": "#D55E00"}[found["verdict"]]
    advice = re.sub(r"\(?--[\w-]+", r'<span style="white-space:nowrap">\g<0></span>', escape(advice))
    return (
        f'<div style="border-left:6px solid {colour};padding:.1rem 1rem;background:{colour}18">'
        f"<p><strong>{verdict(found)}</strong> {escape(reason(found))}</p>"
        f"<p><strong>Next:</strong> {advice}</p></div>"
    )


def _table(rows: Rows) -> str:
    """Return the rows as an HTML table. One without a label spans both columns."""
    left = 'style="text-align:left"'
    cells = (
        f"<tr><th {left}>{escape(label)}</th><td {left}>{escape(text)}</td></tr>"
        if label
        else f'<tr><td {left} colspan="2">{escape(text)}</td></tr>'
        for label, text in rows
    )
    return f"<table>{''.join(cells)}</table>"


def headed(titled: dict[str, Rows], heading: str) -> str:
    """Return each group of rows as a table under its title. `heading` is the title's tag, such as "h2"."""
    return "".join(f"<{heading}>{escape(title)}</{heading}>{_table(rows)}" for title, rows in titled.items())


def folded(title: str, content: str) -> str:
    """Return HTML content in a section that opens on a click. Only the title is escaped here."""
    return f"<details><summary>{escape(title)}</summary>{content}</details>"


def all_folded(titled: dict[str, Rows]) -> str:
    """Return each group of rows as a table in a folded section of its own."""
    return "\n".join(folded(title, _table(rows)) for title, rows in titled.items())


def fragment(found: Summary) -> str:
    """Return a fit's summary as HTML for a notebook, without the figure."""
    return f"<div>{banner(found, next_step(found))}{headed(opening(found), 'h4')}{all_folded(sections(found))}</div>"


def _caption(found: Summary) -> str:
    points = "Filled points were fitted; open points are only compared with it."
    extrapolated = "Grey areas lie beyond the data, where the model is an extrapolation."
    sentences = ["Solid lines are the model."]
    sentences += [points, extrapolated] if found["inputs"] else ["Dashed lines are what was asked for."]
    if found["refits"]:
        sentences.append(f"Coloured bands hold 68% of {found['refits']} draws.")
    if found["orbits"]:
        sentences.append("The second row compares the particles' orbits with the model's.")
    return " ".join(sentences)


def embedded(figure: bytes, description: str, caption: str) -> str:
    """Return a PNG as an HTML figure that holds its own data. `description` and `caption` are not escaped."""
    image = f'<img alt="{description}" src="data:image/png;base64,{b64encode(figure).decode()}">'
    return (
        f'<figure><p class="narrow">The figure has three columns; swipe it sideways.</p><div>{image}</div>\n'
        f"<figcaption>{caption}</figcaption></figure>"
    )


def body(found: Summary, figure: bytes) -> str:
    """Return all that the page says of one population."""
    shown = embedded(figure, "The fit, its residuals, dispersions, anisotropy, F and dM/dE", _caption(found))
    return "\n".join(
        [banner(found, next_step(found)) + headed(opening(found), "h2"), shown, all_folded(sections(found))]
    )


def document(subject: str, content: str, recipe: str, version: str) -> str:
    """Return a whole HTML page around the content, with the recipe that reproduces the fit."""
    title = f"qpfit: {escape(subject)}"
    return "\n".join([
        '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{title}</title><style>{STYLE}</style></head><body><h1>{title}</h1>",
        content,
        folded("To reproduce this fit", f"<pre>{escape(recipe)}</pre>"),
        f"<footer>Made by qpfit {version}, with the method of Baes &amp; Van Hese (2007).</footer>",
        "</body></html>\n",
    ])  # fmt: skip


def page(found: Summary, figure: bytes, recipe: str) -> str:
    """Return the text of report.html for one population."""
    stars = [table["source"] for table in found["inputs"] if table["kind"] == "stars"]
    return document(", ".join(stars) or found["source"], body(found, figure), recipe, found["qpfit_version"])
