"""The summary of a fit as one dictionary, from which the text, the JSON and the page are all made."""

from dataclasses import asdict
from typing import Any

import numpy as np

from qpfit.aliases import Scalar
from qpfit.anisotropy import ANISOTROPY_NAMES
from qpfit.errors import SolverError
from qpfit.fitting.judgement.intervals import Estimate
from qpfit.fitting.judgement.orbit_checks import OrbitComparison
from qpfit.fitting.outcome import Outcome
from qpfit.fitting.priors import Prior
from qpfit.measurements.comparison import Comparison
from qpfit.measurements.series import SIGNED
from qpfit.model.model import Model, contents_of
from qpfit.numerics.blas import serial_blas
from qpfit.report.sentences import in_words
from qpfit.units import DENSITY, ENERGY, LENGTH, MASS, VELOCITY, attach
from qpfit.version import __version__


def number(value: Scalar) -> float | str | None:
    """Return a scalar as a JSON value, without its unit. JSON has no NaN or infinity, which become None and "inf"."""
    value = float(getattr(value, "value", value))
    return None if np.isnan(value) else str(value) if np.isinf(value) else value


def _agreement(comparison: Comparison) -> dict[str, Any]:
    """Return the summary's entry on how well the model meets one series: its median offset and any χ²."""
    c = comparison
    usable = (c.value != 0) | (c.role in SIGNED)
    offset = (c.predicted - c.value)[usable] / (1.0 if c.role in SIGNED else np.abs(c.value[usable]))
    found = {"role": c.role, "source": c.source, "rows": len(c.radius), "fitted": c.fitted}
    found |= {"median_error": number(np.median(np.abs(offset))), "median_offset": number(np.median(offset))}
    if c.error is not None:
        found |= {"chi2": number(c.chi2), "chi2_per_row": number(c.chi2 / len(c.radius))}
    return found


def estimate_as_dict(estimate: Estimate) -> dict[str, Any]:
    """Return an estimate as JSON types, without its draws."""
    numbers = {name: number(getattr(estimate, name)) for name in ("value", "low", "high")}
    numbers["median"] = None if estimate.median is None else number(estimate.median)
    flags = {"constrained": bool(estimate.constrained), "unit": estimate.unit, "at": estimate.at}
    return numbers | flags | {"upper_limit": estimate.upper_limit, "at_bound": estimate.at_bound}


def prior_as_dict(prior: Prior) -> dict[str, Any]:
    """Return a prior as JSON types, with its description in full under "text"."""
    ends = {"low": number(prior.low), "high": number(prior.high)}
    return asdict(prior) | ends | {"text": str(prior)}


def _orbits(orbits: OrbitComparison) -> dict[str, float]:
    return {"misplaced_mass": orbits.misplaced, "noise": orbits.noise, "unbound_mass": orbits.unbound}


def _mean_beta(outcome: Outcome) -> float:
    """Return 1 − T_t/2T_r over the fitted radii."""
    core = outcome.fit.core
    low, high = np.log(outcome.fitted_range).clip(core.centre - 30, core.centre + 30)
    log_r = np.linspace(low, high, 200)
    radial, tangential = (np.trapezoid(core.moment(*orders, log_r) * np.exp(3 * log_r)) for orders in ((1, 0), (0, 1)))
    return float(1 - tangential / (2 * radial))


def _kurtosis_bounds(outcome: Outcome, model: Model) -> dict[str, float] | None:
    """Return the bounds on the line-of-sight kurtosis near the half-light radius, for a free fit to tables; else None.

    They are an example of what the tables leave open.
    """
    if not (outcome.is_free and outcome.bounds) or outcome.orbits:
        return None
    half_light = outcome.fit.core.mass.projected_half_radius()
    radius = float(np.clip(half_light, *np.multiply(outcome.fitted_range, [2, 0.5])))
    try:
        with serial_blas():
            low, high = outcome.bounds.kurtosis_los(np.log(radius))
    except SolverError:
        return None  # the library cannot meet the rows as the model does
    shown = attach(radius, LENGTH, outcome.assumptions.units)
    return {"radius": float(np.asarray(shown)), "value": float(model.kurtosis_los(shown)), "low": low, "high": high}


def collect(outcome: Outcome, model: Model, texts: dict[str, Any]) -> dict[str, Any]:
    """Return the summary of a fit, as JSON types.

    `texts` has the advice that ends the message, the warnings, the findings, the inputs and the notes.
    """
    core, record, units = outcome.fit.core, contents_of(model).record, outcome.assumptions.units
    anisotropy, solution, parts, well = model.anisotropy, outcome.fit.solution, core.parts, core.well
    dimensions = {"length": LENGTH, "mass": MASS, "velocity": VELOCITY, "density": DENSITY}
    return {
        "ok": bool(record.ok),
        "verdict": record.verdict,
        "message": record.message,
        "advice": texts["advice"],
        "members": round(sum(map(np.sum, outcome.membership))) if outcome.stars else None,
        "warnings": texts["warnings"],
        **({"findings": texts["findings"]} if "findings" in texts else {}),  # a pickle of version 0.3 has none
        "source": record.source,
        "anisotropy": {name: number(getattr(anisotropy, name, np.nan)) for name in ANISOTROPY_NAMES},
        "anisotropy_text": str(anisotropy),
        "density_rms": number(outcome.density_rms),
        "units": units and {name: str(units.of(dimension)) for name, dimension in dimensions.items()},
        "mass": number(model.mass),
        "mass_scale": number(outcome.mass_scale),
        "half_mass_radius": number(model.half_mass_radius),
        "half_light_radius": number(model.half_light_radius),
        "central_potential": number(attach(well.floor + well.span, ENERGY, units)),
        "virial_ratio": number(model.virial_ratio),
        "radial_orbit_ratio": number(model.radial_orbit_ratio),
        "mean_beta": number(_mean_beta(outcome)),
        "self_gravity": record.self_gravity,
        "free_mass_scale": outcome.assumptions.ratio is not None,
        "external": list(record.external),
        "fitted_range": [number(end) for end in model.fitted_range],
        "extrapolation": in_words(outcome.extrapolation, outcome.assumptions),
        "positivity": record.positivity,
        "self_consistency": number(outcome.self_consistency),
        "basis": parts[0].basis.name,
        "basis_size": core.size,
        "weights": "signed" if outcome.assumptions.signed else "nonnegative",
        "components": [{name: number(value) for name, value in row.items()} for row in model.components],
        "solver": {
            "name": solution.solver,
            "infeasibility": solution.infeasibility,
            "suboptimality": solution.suboptimality,
        },
        "estimates": {name: estimate_as_dict(estimate) for name, estimate in outcome.estimates.items()},
        "priors": {name: prior_as_dict(prior) for name, prior in outcome.priors.items()},
        "interval_method": outcome.interval_method,
        "refits": len(outcome.refits),
        "agreement": [_agreement(comparison) for comparison in outcome.comparisons],
        "orbits": _orbits(outcome.orbits) if outcome.orbits else None,
        "kurtosis_los_bounds": _kurtosis_bounds(outcome, model),
        "inputs": texts["inputs"],
        "notes": texts["notes"],
        "qpfit_version": __version__,
    }
