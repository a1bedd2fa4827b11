"""The HTML report. Everything that came from the user is escaped."""

from base64 import b64encode
from html import escape

from qpfit.report.text import Rows, Summary, sections, verdict

STYLE = """
body { font: 16px/1.45 system-ui, sans-serif; color: #1b1b1b; background: #fff; max-width: 76rem; margin: 2rem auto;
       padding: 0 1rem; overflow-wrap: anywhere; }
h1 { font-size: 1.5rem; } h2 { font-size: 1.15rem; margin: 1.6rem 0 .4rem; }
img { max-width: 100%; } table { border-collapse: collapse; width: 100%; }
th, td { padding: .25rem .8rem .25rem 0; border-top: 1px solid #e4e4e4; vertical-align: top; }
th { font-weight: 600; width: 24%; min-width: 8em; }
pre { background: #f4f4f4; padding: .8rem; white-space: pre-wrap; } figure { margin: 1rem 0; }
figcaption, footer { color: #555; font-size: .9rem; }
"""


def _verdict(found: Summary) -> str:
    colour = {"good": "#009E73", "approximate": "#E69F00", "failed": "#D55E00"}[found["verdict"]]
    style = f"border-left:6px solid {colour};padding:.6rem 1rem;background:{colour}18"
    return f'<p style="{style}"><strong>{verdict(found)}</strong> {escape(found["message"])}</p>'


def _section(title: str, rows: Rows, heading: str) -> str:
    left = 'style="text-align:left"'
    cells = (
        f"<tr><th {left}>{escape(label)}</th><td {left}>{escape(text)}</td></tr>"
        if label
        else f'<tr><td {left} colspan="2">{escape(text)}</td></tr>'
        for label, text in rows
    )
    return f"<{heading}>{escape(title)}</{heading}><table>{''.join(cells)}</table>"


def fragment(found: Summary) -> str:
    """For a notebook: the verdict and the model, with the rest folded away."""
    shown, folded = "", ""
    for title, rows in sections(found).items():
        if title.startswith(("Warnings", "Model", "Estimates")):
            shown += _section(title, rows, "h4")
        else:
            folded += _section(title, rows, "h4")
    return f"<div>{_verdict(found)}{shown}<details><summary>Input and checks</summary>{folded}</details></div>"


def _caption(found: Summary) -> str:
    points = "Filled points were fitted; open points are only compared with it."
    extrapolated = "Grey areas lie beyond the data, where the model is an extrapolation."
    sentences = ["Solid lines are the model."]
    sentences += [points, extrapolated] if found["inputs"] else ["Dashed lines are what was asked for."]
    if found["refits"]:
        sentences.append(f"Coloured bands hold 68% of {found['refits']} draws.")
    if found["orbits"]:
        sentences.append("The third row compares the particles' orbits with the model's.")
    return " ".join(sentences)


def page(found: Summary, figure: bytes, recipe: str) -> str:
    parts = {title: _section(title, rows, "h2") for title, rows in sections(found).items()}
    title = f"qpfit: {escape(found['source'])}"
    image = (
        '<img alt="The fit, its residuals, dispersions, anisotropy, '
        f'F and dM/dE" src="data:image/png;base64,{b64encode(figure).decode()}">'
    )
    return "\n".join([
        '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{title}</title><style>{STYLE}</style></head><body><h1>{title}</h1>",
        _verdict(found),
        parts.pop("Warnings", ""),
        f"<figure>{image}<figcaption>{_caption(found)}</figcaption></figure>",
        *(parts.pop(title) for title in list(parts) if title == "Model" or title.startswith("Estimates")),
        *parts.values(),
        f"<h2>To reproduce this fit</h2><pre>{escape(recipe)}</pre>",
        f"<footer>Made by qpfit {found['qpfit_version']}, with the method of Baes &amp; Van Hese (2007).</footer>",
        "</body></html>\n",
    ])  # fmt: skip
