"""The one list of what cannot be combined. It is checked before anything is fitted."""

from collections.abc import Callable
from dataclasses import dataclass

from qpfit.errors import InputError
from qpfit.options import FitOptions, wants_fit


@dataclass(frozen=True)
class FitRequest:
    """The options of a fit, with what is known so far of its source."""

    options: FitOptions
    is_law: bool | None = None  # None if the source is not known yet
    has_stars: bool | None = None  # with velocities; None before the source is read
    has_h4: bool = False

    @property
    def has_nonparametric_beta(self) -> bool:
        """Whether β(r) may have any shape, free or prescribed, and not just the four-parameter one."""
        return self.options.is_free or self.options.prescribes_beta


def _needs_data(name: str) -> tuple[Callable[[FitRequest], object], str]:
    """Return the entry of REFUSED for an option that has no meaning for a density law."""
    return (
        lambda r: r.is_law and getattr(r.options, name) is not None and getattr(r.options, name) is not False,
        f"{name} needs a table of data; it has no meaning for a density law",
    )


REFUSED: list[tuple[Callable[[FitRequest], object], str]] = [
    (
        lambda r: (
            r.has_nonparametric_beta
            and (r.options.fixed or r.options.basis == "analytic" or r.options.weights == "signed")
        ),
        "a free or prescribed beta(r) uses the spline basis with non-negative weights, and has no parameters to hold: "
        "leave out fixed (--beta0 and the like), basis and weights",
    ),
    (
        lambda r: r.options.is_free and {"beta0", "beta_inf", "r_a", "delta"} & set(r.options.priors or ()),
        'a free beta(r) has no parameters that could take a prior; use anisotropy="fit" (--anisotropy fit)',
    ),
    (
        lambda r: r.is_law and r.options.fits_anisotropy,
        "anisotropy={anisotropy!r} needs a table of data with kinematics, not a density law",
    ),
    (
        lambda r: r.is_law and r.options.fits_mass_scale,
        "mass_scale={mass_scale!r} needs a table of data with kinematics, not a density law",
    ),
    *map(_needs_data, ("distance", "background", "psf", "fit_external", "halo")),
    (
        lambda r: r.is_law and r.options.priors,
        "priors need a table of data; a fit to a density law varies no parameter",
    ),
    (
        lambda r: r.is_law is False and r.options.prescribes_beta,
        "a prescribed beta(r) goes with a density law; with data, give it as a beta column and use "
        'anisotropy="free" (--anisotropy free)',
    ),
    (
        lambda r: (
            (r.is_law or r.has_stars is False) and (r.options.systemic_velocity is not None or r.options.complete)
        ),
        "systemic_velocity and complete need a list of stars with velocities (--stars)",
    ),
    (
        lambda r: (r.is_law or r.has_stars is False) and (r.options.members == "all" or r.options.error_scale != 1),
        "members and error_scale need a list of stars with velocities (--stars)",
    ),
    (
        lambda r: r.has_stars and r.options.is_free,
        'a free beta(r) fitted to single stars would bias the mass; use anisotropy="fit" (--anisotropy fit)',
    ),
    (
        lambda r: r.has_h4 and r.options.is_free,
        'a free beta(r) cannot be fitted to Gauss-Hermite moments; use anisotropy="fit" (--anisotropy fit)',
    ),
    (
        lambda r: r.options.fits_mass_scale and not r.options.self_gravity,
        "a tracer has no gravity, so the dispersions cannot fix its mass_scale",
    ),
    (
        lambda r: r.options.has_free_ratio and r.options.basis == "analytic",
        'mass_scale="free" needs the spline basis; leave out basis (--basis)',
    ),
    (
        lambda r: (
            r.options.bound and (r.options.has_other_mass or r.options.mass_scale != 1 or not r.options.self_gravity)
        ),
        "bound=True finds what the snapshot's own gravity binds; leave out external, halo, mass_scale and self_gravity",
    ),
    (
        lambda r: wants_fit(r.options.distance) and r.options.softening is not None,
        "softening is for simulations, whose distance cannot be fitted; leave out one of them",
    ),
]


def refuse_impossible(request: FitRequest) -> None:
    """Raise `InputError` with the reason of the first entry of REFUSED that applies."""
    for applies, reason in REFUSED:
        if applies(request):
            raise InputError(
                reason.format(anisotropy=request.options.anisotropy, mass_scale=request.options.mass_scale)
            )
