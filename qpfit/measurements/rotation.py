"""The second moment along the line of sight, from V_rms or from V and σ. The model has no rotation."""

from dataclasses import replace

import numpy as np

from qpfit.measurements.series import Series, correlation_of_sum


def second_moment(dispersion: Series | None, rms: Series | None, rotation: Series | None, notes: list[str]) -> Series:
    """One of the first two must be given. All come from one table, and have all its rows."""
    given = rms or dispersion
    assert given is not None
    known = np.zeros(len(given), bool) if rotation is None else np.isfinite(rotation.value)
    if rms:
        given = replace(given, is_rms=True)
        notes.append(f"The v_rms in {given.source} is compared with the model's sigma_los, its whole second moment.")
    if rotation is None or not known.any():
        share = 1 - (dispersion.value / rms.value) ** 2 if rms and dispersion else np.zeros(1)
        return replace(given, rotation_share=float(np.nanmean(share)))

    speed = np.where(known, rotation.value, np.interp(given.radius, rotation.radius[known], rotation.value[known]))
    if not rms:
        total = np.hypot(given.value, speed)
        if given.error is not None:
            of_sigma = given.value * given.error / total
            of_speed = 0 * of_sigma if rotation.error is None else np.nan_to_num(np.abs(speed) * rotation.error / total)
            correlation = correlation_of_sum([(of_sigma, given.correlation), (of_speed, rotation.correlation)])
            given = replace(given, error=np.hypot(of_sigma, of_speed), correlation=correlation)
        given = replace(given, value=total)
        notes.append(f"The v_rotation in {given.source} was added to its sigma_los in quadrature.")
    noise = 0.0 if rotation.error is None else np.nan_to_num(rotation.error.mean(axis=0))
    return replace(given, rotation_share=float(np.nanmean((speed**2 - noise**2) / given.value**2)))
