"""The summary as headed rows of text, for the terminal and the page."""

import re
import textwrap
from fnmatch import fnmatchcase
from math import floor, log10
from typing import Any

from qpfit.fitting.judgement.findings import What
from qpfit.measurements.series import SIGNED

Summary = dict[str, Any]
Rows = list[tuple[str, str]]  # (label, text); an empty label makes a plain sentence

WIDTH = 100  # characters in a line of the terminal's summary
# The estimates that open a report, if it has them
MAIN = (
    "sigma_los", "bound_mass", "mvir", "m[0-9]*[cm]", "m200", "concentration", "r200", "dynamical_mass",
    "log10_j_factor", "external_density", "external*_mass", "external*_gamma", "mass", "mass_scale", "distance",
    "beta_middle", "systemic_v_los",
)  # fmt: skip
MOST_MAIN = 5  # of those estimates that are shown for a fit to data
OWN_MASSES = ("mass", "mass_within_data")  # which mean nothing for a tracer without gravity


class Text(str):
    """Text that a notebook or a prompt shows as it is, not as a quoted string."""

    def __repr__(self) -> str:
        return str(self)


def _texts_of(what: What, found: Summary) -> list[str]:
    """Return the texts of a summary's findings of one kind."""
    return [finding["text"] for finding in found["findings"] if finding["code"] == what.value]


def shown(value: float | str | None, unit: str = "") -> str:
    """Return a summary's number as text, to four digits and with its unit."""
    if value is None:
        return "undefined"
    if isinstance(value, str):
        return value.replace("inf", "infinite")
    return f"{value:.4g} {unit.removeprefix('1 ')}".rstrip()


def unit_of(found: Summary, dimension: str) -> str:
    """Return the summary's unit of "length", "mass", "velocity" or "density"; "" for plain numbers."""
    return (found["units"] or {}).get(dimension, "")


def input_rows(found: Summary) -> Rows:
    """Return the rows on what was read and assumed: each source, its columns, the units and the notes."""
    rows = []
    for table in found["inputs"]:
        kind = table["kind"]
        used = "" if kind == "law" else f" ({table['rows']} {'shells' if kind == 'particles' else 'rows'} used)"
        rows.append((kind, table["source"] + used))
        for role, column in () if kind in ("particles", "law") else table["columns"].items():  # qpfit's own
            unit = f"in {column['unit']}" if column["unit"] else "no unit"
            rows.append((role, f"{column['from']}, {unit}"))
        rows += [("", note) for note in table["notes"]]
    rows = rows or [("density", found["source"])]
    units = ", ".join(unit_of(found, name) for name in ("length", "mass", "velocity"))
    rows.append(("units", units if found["units"] else "plain numbers with G = 1"))
    return rows + [("", note) for note in found["notes"] if note not in _texts_of(What.UNCONSTRAINED, found)]


def _model_rows(found: Summary) -> Rows:
    half_mass, half_light = (
        shown(found[f"half_{name}_radius"], unit_of(found, "length")) for name in ("mass", "light")
    )
    own, radii = ["its own mass"] if found["self_gravity"] else [], f"{half_mass} (projected: {half_light})"
    if found["free_mass_scale"]:
        own, radii = ["its own light, times a ratio that varies with radius"], f"{radii}, of the tracer"
    return [
        ("anisotropy", found["anisotropy_text"]),
        ("potential", " + ".join(own + found["external"])),
        *[("mass", shown(found["mass"], unit_of(found, "mass")))] * bool(own),
        ("half-mass radius", radii),
        ("virial ratio 2T/|W|", shown(found["virial_ratio"])),
        ("2T_r/T_t", shown(found["radial_orbit_ratio"])),
        ("extrapolation", found["extrapolation"]),
    ]


def _rounded(estimate: Summary) -> list[str]:
    """The value and the ends of its interval, to two digits of the error."""
    numbers = [estimate[name] for name in ("value", "low", "high")]
    if not all(isinstance(n, float) for n in numbers) or numbers[1] == numbers[2]:
        return [shown(n) for n in numbers]
    if 0 < 8 * numbers[1] < numbers[2]:  # each end then has its own error
        return [f"{float(f'{n:.2g}'):g}" for n in numbers]
    last = floor(log10((numbers[2] - numbers[1]) / 2)) - 1
    power = floor(log10(abs(numbers[0]) or max(map(abs, numbers))))
    if -4 < power < 5:
        return [f"{round(n, -last) + 0.0:.{max(-last, 0)}f}" for n in numbers]
    return [f"{n / 10**power:.{max(power - last, 0)}f}e{power:+03d}" for n in numbers]


def _estimate_text(name: str, e: Summary) -> str:
    """Return an estimate e as text: an upper limit, or a value with any interval and its unit."""
    value, low, high = _rounded(e)
    unit = f" {e['unit'].removeprefix('1 ')}".rstrip()
    if e["upper_limit"] is not None:
        limit = f"{e['upper_limit']:.1f}" if name.startswith("log") else f"{e['upper_limit']:.2g}"
        return f"below {limit}{unit} (95%); the data do not need it"
    if (median := e.get("median")) is not None:  # summaries from before version 0.4 have none
        middle, low, high = _rounded(e | {"value": median})
        return f"{middle}{unit}  ({low} to {high}; best fit {value}{', at its bound' * e['at_bound']})"
    if e["at_bound"]:
        other = "" if low == high else f" (up to {high})" if value == low else f" (down to {low})"
        return f"{value}{unit}, at its bound{other}"
    return f"{value}{unit}" + f"  ({low} to {high})" * (e["low"] != e["high"])


def _reported_estimates(found: Summary) -> Summary:
    """Return the estimates to show: not the shifts of the foreground, nor the masses of a tracer without gravity."""
    return {
        name: e
        for name, e in found["estimates"].items()
        if not name.startswith("foreground_shift") and (name not in OWN_MASSES or found.get("self_gravity"))
    }


def measured_rows(found: Summary) -> dict[str, tuple[str, str]]:
    """Return, by name, the row of each estimate that the data constrain or limit."""
    return {
        name: (
            f"{re.sub(r'(?<=beta)_(inner|middle|outer)$', '', name)} at {e['at']}" if e["at"] else name,
            _estimate_text(name, e),
        )
        for name, e in _reported_estimates(found).items()
        if e["constrained"] or e["upper_limit"] is not None
    }


def unconstrained_rows(found: Summary) -> Rows:
    """Return one row that names the estimates which the priors largely set, or no row if there are none."""
    measured = measured_rows(found)
    names = [name for name in _reported_estimates(found) if name not in measured]
    return [("unconstrained", f"{', '.join(names)} (set largely by the priors)")] if names else []


def main_rows(found: Summary) -> Rows:
    """The few numbers that a user with this kind of data came for. A failed fit has none that can be used."""
    if not found["ok"]:
        return []
    measured, model = measured_rows(found), dict(_model_rows(found))
    names = list(MAIN)
    if measured.keys() & {"m200", "bound_mass"}:
        names.insert(names.index("dynamical_mass"), "v_max")
    if not found["interval_method"]:  # a law
        rows = [row for pattern in names for name, row in measured.items() if fnmatchcase(name, pattern)]
        return [(n, model[n]) for n in ("mass", "half-mass radius", "anisotropy", "2T_r/T_t") if n in model] + rows
    if "v_max" in names:
        measured.pop("mass", None)
    elif _texts_of(What.MASS_OUTSIDE, found):
        measured["mass"] = measured.get("mass_within_data", ("mass", model.get("mass", "")))
    rows = [row for pattern in names for name, row in measured.items() if fnmatchcase(name, pattern)][:MOST_MAIN]
    if found["orbits"]:
        rows += [row for row in _agreement_rows(found) if row[0] == "misplaced mass"]
    if found["members"] is not None:
        rows.append(("members", f"{found['members']} stars"))
    elif len(rows) < MOST_MAIN and ("m200" not in measured or "bound_mass" in measured):  # a halo has no total mass
        rows.append(("half-mass radius", model["half-mass radius"]))
    return rows + unconstrained_rows(found)


def prior_rows(found: Summary) -> Rows:
    """Return a row for each fitted parameter's prior, and mark those that the user gave."""
    return [(name, prior["text"] + " (given)" * prior["given"]) for name, prior in found["priors"].items()]


def _agreement_rows(found: Summary) -> Rows:
    """Return the rows on how well the model meets each input."""
    rows = [("rms of ln density", shown(found["density_rms"]))]
    for a in found["agreement"]:
        size = a["median_error"] or 0
        error = f"{size:.2g}" if a["role"] in SIGNED or size < 1e-5 else f"{100 * size:.2g}%"
        chi2 = f", chi2 per row {shown(a['chi2_per_row'])}" if "chi2_per_row" in a else ""
        origin = f" ({a['source']})" if len(found["inputs"]) > 1 else ""
        rows.append((a["role"], f"{'fitted' if a['fitted'] else 'predicted'}, median error {error}{chi2}{origin}"))
    if orbits := found["orbits"]:
        misplaced = f"{orbits['misplaced_mass']:.1%} in E and L, where noise alone gives {orbits['noise']:.1%}"
        rows.append(("misplaced mass", f"{misplaced} (judged on the particles that were fitted)"))
    if bounds := found["kurtosis_los_bounds"]:
        where = shown(bounds["radius"], unit_of(found, "length"))
        text = f"At R = {where} the model's kurtosis of v_los is {bounds['value']:.2f}."
        rows.append(
            ("left open", f"{text} Other F >= 0 that fit these rows give {bounds['low']:.2f} to {bounds['high']:.2f}.")
        )
    return rows


def _check_rows(found: Summary) -> Rows:
    """Return the rows on the numerical checks: positivity, the basis, the solver and Poisson's equation."""
    solver = found["solver"]
    poisson = f"holds to {found['self_consistency']:.0e}" if found["self_gravity"] else "not used: a tracer"
    return [
        ("positivity", found["positivity"]),
        ("basis", f"{found['basis']}, {found['basis_size']} components, {found['weights']} weights"),
        (
            "solver",
            f"{solver['name']}; feasible to {solver['infeasibility']:.0e}, optimal to {solver['suboptimality']:.0e}",
        ),
        ("Poisson's equation", poisson),
    ]


def _component_rows(found: Summary) -> Rows:
    """Return a row with the exponents and the weight of each of the paper's components in the model."""
    unit = unit_of(found, "density")
    return [
        (f"p={c['p']:.10g} q={c['q']:.10g} s={c['s']:.10g}", f"weight {c['weight']:.12g} {unit}".rstrip())
        for c in found["components"]
    ]


def main_title(found: Summary) -> str:
    """Return the heading of the main results, which mentions intervals if there are any."""
    return "Main results" + ", with 68% intervals" * bool(found["interval_method"])


def estimates_title(found: Summary) -> str:
    """Return the heading of all the estimates, which names the method behind their intervals."""
    method = found["interval_method"]
    return f"Estimates, with 68% intervals from {method}" if method else "Estimates, which for a law have no errors"


def opening(found: Summary) -> dict[str, Rows]:
    """Return the rows that stand under the verdict, by title: the warnings and the main results."""
    titled = {
        "Warnings": [("", text) for text in found["warnings"] if text != found["message"]],
        main_title(found): main_rows(found),
    }
    return {title: rows for title, rows in titled.items() if rows}


def sections(found: Summary) -> dict[str, Rows]:
    """Return the rows that follow the opening, by title. Empty sections are left out."""
    r_a = shown(found["anisotropy"]["r_a"], unit_of(found, "length"))
    components = "Components psi^p (1 - psi^s)^q g(r), with psi scaled from 0 at the edge to 1 at the centre"
    estimates = list(measured_rows(found).values()) + ([] if found["ok"] else unconstrained_rows(found))
    titled = {
        estimates_title(found): estimates,
        "Model": _model_rows(found),
        "What was read and assumed": input_rows(found),
        "Priors": prior_rows(found),
        "Model against input": _agreement_rows(found),
        "Checks": _check_rows(found),
        f"{components}, r_a = {r_a}": _component_rows(found),
    }
    return {title: rows for title, rows in titled.items() if rows}


def verdict(found: Summary) -> str:
    """Return the verdict as the short sentence that opens a report."""
    return {"good": "Good fit.", "approximate": "Approximate fit.", "failed": "NOT a good fit."}[found["verdict"]]


def reason(found: Summary) -> str:
    """Return the fit's message without the advice that ends it."""
    text = found["message"].removesuffix(found["advice"]).rstrip(" :;")
    return text if text.endswith(".") else f"{text}."


def next_step(found: Summary) -> str:
    """Return what the user should do next: the fit's own advice, or else a general one for its verdict."""
    if advice := found["advice"]:
        return advice[0].upper() + advice[1:]
    if not found["ok"]:
        return "Do not use this model. Check what was read and assumed, and where the figure departs from the input."
    if found["verdict"] == "approximate":
        return "See in the figure whether that miss matters at the radii that you need."
    if found["warnings"]:
        return "Read the warnings before you use the model."
    if not found["inputs"]:
        return "Ask the model for F or any moment, or draw particles from it (sample)."
    if not found["refits"]:
        return "Check what was read and assumed. Fit with bands (--bands) for errors on the profiles and on F."
    return "Check what was read and assumed, then quote the results. profiles.ecsv and df.ecsv have the bands."


def as_text(found: Summary) -> str:
    """Return a fit's whole summary as text for a terminal."""
    return laid_out(found, next_step(found), opening(found) | sections(found))


def laid_out(found: Summary, advice: str, titled: dict[str, Rows]) -> str:
    """Return the verdict, the advice and these rows, as text for a terminal."""

    def wrapped(text: str, first: str) -> str:
        return textwrap.fill(
            _printable(text),
            WIDTH,
            initial_indent=_printable(first),
            subsequent_indent=" " * len(first),
            break_long_words=False,
            break_on_hyphens=False,
        )

    lines = [wrapped(f"{verdict(found)} {reason(found)}", ""), wrapped(advice, "Next: ")]
    for title, rows in titled.items():
        width = max(len(label) for label, _ in rows)
        lines += ["", _printable(title)]
        lines += [wrapped(text, f"  {label:<{width}}  " if label else "  - ") for label, text in rows]
    return "\n".join(lines)


def _printable(text: str) -> str:
    """Return the text with ? for each character that cannot be printed, such as a terminal's control codes."""
    return "".join(character if character.isprintable() else "?" for character in text)
