"""A system's summary as text and as a page."""

from qpfit.report import page, text
from qpfit.report.system import is_of_the_whole
from qpfit.report.text import Rows, Summary, shown, unit_of

KIND_NAMES = {"dark": "dark matter", "star": "stars", "gas": "gas", "black_hole": "black hole", None: "kind not given"}


def _part_rows(found: Summary) -> Rows:
    rows = []
    for name, part in found["parts"].items():
        mass = f"mass {shown(part['mass'], unit_of(found, 'mass'))}" if part["mass"] else "a massless tracer"
        facts = [f"{part['verdict']} fit" if part["verdict"] else "no F", KIND_NAMES[part["kind"]], mass]
        facts += [f"softening {shown(part['softening'], unit_of(found, 'length'))}"] if part["softening"] else []
        rows.append((name, f"{', '.join(facts)}; {part['description']}"))
    return rows


def _next_step(found: Summary) -> str:
    if found["verdict"] != "good" or found["warnings"]:
        return text.next_step(found)
    if found["interval_method"]:
        return "Check what was read and assumed for each population, then quote the results."
    return "Ask the system for any population's F or moments, or write its initial conditions (sample)."


def _opening(found: Summary) -> dict[str, Rows]:
    """Return the rows that stand under the verdict, by title: the warnings, the parts and the main results."""
    masses = tuple(f"{name}_" for name, part in found["parts"].items() if not part["verdict"])
    measured = text.measured_rows(found) if found["ok"] else {}
    main = [
        row
        for name, row in measured.items()
        if is_of_the_whole(name)
        or name.startswith(masses)
        or name.endswith(("_mass_scale", "_beta_middle", "_beta", "_dynamical_mass"))
    ]
    titled = {
        "Warnings": [("", warning) for warning in found["warnings"] if warning != found["message"]],
        "Parts": _part_rows(found),
        text.main_title(found): main + text.unconstrained_rows(found) * found["ok"],
    }
    return {title: rows for title, rows in titled.items() if rows}


def _sections(found: Summary) -> dict[str, Rows]:
    """Return the rows that follow the opening, by title: all the estimates, the priors and the notes on the whole."""
    settled = ("one potential", f"holds to {found['self_consistency']:.0e} in the mass")
    titled = {
        text.estimates_title(found): list(text.measured_rows(found).values()),
        "Priors": text.prior_rows(found),
        "The whole": [settled, *(("", note) for note in found["notes"])],
    }
    return {title: rows for title, rows in titled.items() if rows}


def as_text(found: Summary) -> str:
    """Return a system's summary as text for a terminal, with a short section for each population."""
    titled = _opening(found) | _sections(found)
    for name, own in found["populations"].items():
        rows = [("verdict", f"{text.verdict(own)} {text.reason(own)}"), ("anisotropy", own["anisotropy_text"])]
        titled[f"Population {name}"] = rows + text.input_rows(own)
    return text.laid_out(found, _next_step(found), titled)


def fragment(found: Summary) -> str:
    """Return a system's summary as HTML for a notebook, without the figures."""
    each = "".join(page.folded(f"Population {name}", page.fragment(own)) for name, own in found["populations"].items())
    top = page.banner(found, _next_step(found)) + page.headed(_opening(found), "h4")
    return f"<div>{top}{page.all_folded(_sections(found))}{each}</div>"


def system_page(found: Summary, figure: bytes, figures: dict[str, bytes], recipe: str) -> str:
    """Return the text of a system's report.html. `figures` has each population's own PNG."""
    caption = (
        "Each part has one colour. Grey areas lie beyond the data of every population."
        + f" Bands hold 68% of {found['refits']} draws." * bool(found["refits"])
    )
    content = [
        page.banner(found, _next_step(found)) + page.headed(_opening(found), "h2"),
        page.embedded(figure, "The rotation curve and the density by parts, and each population's motions", caption),
        page.all_folded(_sections(found)),
        *(
            page.folded(f"Population {name}: {own['verdict']}", page.body(own, figures[name]))
            for name, own in found["populations"].items()
        ),
    ]
    return page.document(", ".join(found["parts"]), "\n".join(content), recipe, found["qpfit_version"])
