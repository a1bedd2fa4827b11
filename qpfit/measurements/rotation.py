"""The second moment along the line of sight, from V_rms or from V and σ. The model has no rotation."""

from dataclasses import replace

import numpy as np

from qpfit.measurements.series import Series


def second_moment(dispersion: Series | None, rms: Series | None, rotation: Series | None, notes: list[str]) -> Series:
    """One of the first two must be given. All come from one table, and have all its rows."""
    given = rms or dispersion
    assert given is not None
    known = np.zeros(len(given), bool) if rotation is None else np.isfinite(rotation.value)
    if rms:
        notes.append(f"The v_rms in {given.source} is compared with the model's sigma_los, its whole second moment.")
    if rotation is None or not known.any():
        share = 1 - (dispersion.value / rms.value) ** 2 if rms and dispersion else np.zeros(1)
        return replace(given, rotation_share=float(np.nanmean(share)))

    speed = np.where(known, rotation.value, np.interp(given.radius, rotation.radius[known], rotation.value[known]))
    if not rms:
        total, error = np.hypot(given.value, speed), given.error
        if error is not None:
            error = np.hypot(
                given.value * error, 0 if rotation.error is None else np.nan_to_num(speed * rotation.error)
            )
        given = replace(given, value=total, error=None if error is None else error / total)
        notes.append(f"The v_rotation in {given.source} was added to its sigma_los in quadrature.")
    noise = 0.0 if rotation.error is None else np.nan_to_num(rotation.error.mean(axis=0))
    return replace(given, rotation_share=float(np.nanmean((speed**2 - noise**2) / given.value**2)))
