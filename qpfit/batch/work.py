"""What a worker does for one object."""

from dataclasses import dataclass, field
from typing import Any

from qpfit.batch.items import BatchItem
from qpfit.errors import InputError
from qpfit.fitting.judgement.findings import What
from qpfit.thread_safety import ignoring_warnings
from qpfit.version import code_version

NUMBERS = ("density_rms", "mass", "half_mass_radius", "half_light_radius", "mass_scale", "radial_orbit_ratio")
NOT_FITTED = "not_fitted"  # stands for the findings of an object that has no result


@dataclass(frozen=True)
class FinishedFit:
    """What a worker sends back for one object: its row of the summary, its model and its full summary."""

    row: dict[str, Any]
    model: str | None = None  # the text of the model file
    summary: dict[str, Any] | None = None
    final: bool = True  # false if a rerun should try again
    made_by: str = field(default_factory=code_version)  # the worker's, which may not be ours


def failure(reason: str, final: bool = True) -> FinishedFit:
    """Return the outcome for an object that could not be fitted. Unless it is `final`, a rerun tries again."""
    row = {"status": "failed", "ok": False, "verdict": "failed", "message": reason, "findings": NOT_FITTED}
    return FinishedFit(row, final=final)


def fit_item(item: BatchItem) -> FinishedFit:
    """Fit one object. An error in the fit becomes a failed row, so that the batch goes on."""
    from qpfit.api.fit import fit
    from qpfit.api.fit_system import fit_system
    from qpfit.api.result import FitResult
    from qpfit.model import model, system

    if item.problem:
        return failure(item.problem, final=False)
    options: dict[str, Any] = item.options | ({"group": item.group} if item.group else {})
    try:
        with ignoring_warnings():  # they are in the row
            result = (fit_system if item.is_system else fit)(item.source, **options, progress=False)
            found = result.as_dict()
    except InputError as error:
        return failure(str(error))
    except Exception as error:  # one halo must not end the batch
        return failure(f"internal error, please report it: {type(error).__name__}: {error}", final=False)
    row = {
        "status": "ok" if result.ok else "not ok",
        "ok": result.ok,
        "verdict": result.verdict,
        "message": result.message,
    }
    codes = dict.fromkeys(finding.code for finding in result.findings if finding.severity != "note")
    row |= {"findings": " ".join(codes), "warnings": " ".join(found["warnings"])}
    row |= (
        _numbers(found)
        if isinstance(result, FitResult)
        else {
            f"{name}_{key}": value for name, own in found["populations"].items() for key, value in _numbers(own).items()
        }
    )
    for name, estimate in found["estimates"].items():
        row |= {name: estimate["value"], f"{name}_low": estimate["low"], f"{name}_high": estimate["high"]}
        row |= {f"{name}_{key}": estimate[key] for key in ("median", "upper_limit") if estimate[key] is not None}
    row |= {f"{name}_unit": (found["units"] or {}).get(name, "") for name in ("length", "mass")}
    return FinishedFit(
        row, model.to_text(result.model) if isinstance(result, FitResult) else system.to_text(result.system), found
    )


def _numbers(summary: dict[str, Any]) -> dict[str, Any]:
    """Return the columns of the batch's table for one population, from its summary."""
    units = {f"{name}_unit": (summary["units"] or {}).get(name, "") for name in ("length", "mass")}
    found = summary["anisotropy"] | {name: summary[name] for name in NUMBERS} | units
    found |= {"beta": summary["mean_beta"]}
    if snapshot := next((own["snapshot"] for own in summary["inputs"] if "snapshot" in own), None):
        found |= {name: snapshot[name] for name in ("time", "redshift")}
        found |= dict(zip(("center_x", "center_y", "center_z"), snapshot["center"], strict=True))
    if orbits := summary["orbits"]:
        found |= {"misplaced_mass": orbits["misplaced_mass"], "misplaced_mass_noise": orbits["noise"]}
    if "center_offset" in summary["estimates"]:
        found["relaxed"] = not any(finding["code"] == What.UNRELAXED.value for finding in summary["findings"])
    return found
