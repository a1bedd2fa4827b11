"""The options of a fit, stated once for `fit`, the command's flags and the job file.

The command imports this before it has read its flags, so nothing heavy is imported at the top.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from numbers import Integral, Real
from os import PathLike
from os.path import exists
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, get_args

from qpfit.errors import InputError
from qpfit.overdensity import Overdensity

if TYPE_CHECKING:
    from astropy.table import Table

    from qpfit.aliases import RadialRange, Scalar, Seed, Values
    from qpfit.anisotropy import Anisotropy
    from qpfit.profiles.external import External
    from qpfit.profiles.matter import Matter

BasisName: TypeAlias = Literal["auto", "analytic", "spline"]
WeightsName: TypeAlias = Literal["nonnegative", "signed"]
SolverName: TypeAlias = Literal["auto", "nnls", "osqp", "clarabel"]
KernelName: TypeAlias = Literal["plummer", "spline"]
FitExternal: TypeAlias = bool | str | Sequence[str] | dict[int, str | Sequence[str]] | None
# Text is "fit", "free" or a path. A function β(r), or a table of radius and beta, prescribes any shape.
AnisotropyChoice: TypeAlias = (
    "Anisotropy | float | str | Callable[[Any], Values] | Mapping[str, Values] | Table | PathLike[str] | None"
)
# One Gaussian's standard deviation, or a dict of `sigma` and `weight` for several; a list has one for each table.
OnePsf: TypeAlias = "Scalar | Mapping[str, Any] | None"
PsfChoice: TypeAlias = "OnePsf | Sequence[OnePsf]"
MassScale: TypeAlias = "Scalar | Literal['fit', 'free']"

ANISOTROPY_WORDS = ("fit", "constant", "free", "given")  # any other text is the path of a table
HOST_ROLES = ("radius", "density", "mass", "potential", "v_circ")  # of a table that is an external mass
BINNING = ("particle_type", "center", "bulk_velocity", "bins", "box_size")  # shared with `profile_particles`
SWITCHES = ("other_types", "bound")  # of a snapshot
# What concerns a whole system. Each population has the other options for itself.
SYSTEM_OPTIONS = ("distance", "priors", "redshift", "cosmology", "overdensity", "bands", "rng", "progress")
FEWEST_REFITS, MOST_REFITS = 10, 10_000  # the range of `bands`, unless that is 0


@dataclass(frozen=True)
class Flag:
    """A flag of `fit` and `batch`, and the key of the same name, with underscores, in a job file."""

    key: str
    # A quantity may carry a unit. Numbers and names are lists, which a flag separates by commas.
    kind: Literal[
        "text", "number", "integer", "quantity", "quantities", "switch", "list", "numbers", "names", "gaussians"
    ]
    section: str  # of the help
    help: str
    metavar: str | None = None
    choices: tuple[str, ...] | None = None
    aliases: tuple[str, ...] = ()


def _option(default: Any, *flags: Flag) -> Any:
    """Return a dataclass field that carries its command-line flags."""
    return field(default=default, metadata={"flags": flags})


@dataclass(frozen=True, kw_only=True, eq=False)
class FitOptions:
    """The keywords of `fit`, which explains them, but for those that say how each table is read."""

    anisotropy: AnisotropyChoice = _option(
        None,
        Flag(
            "anisotropy",
            "text",
            "anisotropy",
            "fit the others to any kinematics; fit one beta; never fit them; fit any shape; a value; or a law's table",
            "fit|constant|given|free|BETA|TABLE",
        ),
    )
    fixed: dict[str, Scalar] | None = _option(
        None,
        Flag("beta0", "number", "anisotropy", "beta at the centre (default 0)", "X"),
        Flag("beta_inf", "number", "anisotropy", "beta at large radii (default: beta0)", "X"),
        Flag("r_a", "quantity", "anisotropy", "radius of the transition (default 1)", "R"),
        Flag("delta", "number", "anisotropy", "its sharpness, up to 1 (default 1)", "X"),
    )
    r_range: RadialRange = _option(
        None,
        Flag("rmin", "quantity", "reading", "smallest radius to use, in the table's unit or with its own", "R"),
        Flag("rmax", "quantity", "reading", "largest radius to use, in the table's unit or with its own", "R"),
    )
    mass_scale: MassScale = _option(
        1,
        Flag(
            "mass_scale",
            "quantity",
            "mass",
            "mass per unit of the density column (default 1); free lets it vary with radius",
            "X|fit|free",
        ),
    )
    kind: Matter | None = _option(
        None, Flag("kind", "text", "mass", "what the density is made of", choices=("dark", "star", "gas", "black_hole"))
    )
    external: External = _option(
        (),
        Flag(
            "external",
            "list",
            "mass",
            "other mass: a law as for --profile, pointmass:mass=M, or a model's or table's path, to which "
            "may be added ,radius=0,v_circ=1,radius_unit=kpc,v_circ_unit=km/s; add ,kind=star last",
            "LAW|PATH",
        ),
    )
    self_gravity: bool = _option(
        True, Flag("self_gravity", "switch", "mass", "whether the density's own mass counts (default: yes)")
    )
    fit_external: FitExternal = _option(
        False,
        Flag("fit_external", "list", "mass", "fit these of the external masses, or of the Nth", "[N:]mass,scale,..."),
    )
    halo: Literal["fit"] | None = _option(
        None, Flag("halo", "text", "mass", "add a dark halo of free mass, scale and inner slope", choices=("fit",))
    )
    priors: Mapping[str, Any] | None = _option(
        None,
        Flag(
            "prior",
            "list",
            "method",
            "for a fitted parameter: LOW:HIGH, log:LOW:HIGH or MEAN+-WIDTH, such as halo_gamma=0:1; may be repeated",
            "NAME=PRIOR",
        ),
    )
    softening: Scalar | None = _option(
        None, Flag("softening", "quantity", "mass", "Plummer-equivalent (default: a snapshot's own); 0 for none", "EPS")
    )
    softening_kernel: KernelName = _option(
        "plummer",
        Flag("softening_kernel", "text", "mass", "spline: Gadget's, of radius 2.8 EPS", choices=get_args(KernelName)),
    )
    redshift: float | None = _option(
        None, Flag("redshift", "number", "mass", "for the distance, dimming and R200 (default: the data's, or 0)", "Z")
    )
    cosmology: Any = _option(
        None,
        Flag("cosmology", "text", "mass", "such as Planck18 (default: the snapshot's, or h = 0.7)", "NAME"),
    )
    overdensity: float | str | Sequence[float | str] | None = _option(
        None, Flag("overdensity", "names", "mass", "give masses and radii at these too: vir,200m,500c", "NAME,...")
    )
    distance: Scalar | Literal["fit"] | None = _option(
        None,
        Flag(
            "distance",
            "quantity",
            "observations",
            "of angular diameter, such as 13.27kpc (default: from the redshift); fit needs proper motions",
            "D|fit",
        ),
    )
    background: Scalar | Literal["fit"] | None = _option(
        None, Flag("background", "quantity", "observations", "a level in the surface density's own unit", "X|fit")
    )
    psf: PsfChoice = _option(
        None,
        Flag(
            "psf",
            "gaussians",
            "observations",
            "standard deviation of a Gaussian PSF, of all tables or the Nth; for several, 0.3arcsec@0.8,1arcsec@0.2",
            "[N:]SIGMA[@WEIGHT,...]",
        ),
    )
    solar_magnitude: float | None = _option(
        None, Flag("solar_magnitude", "number", "observations", "default: that of the column's band, or of V", "M")
    )
    systemic_velocity: Scalar | Sequence[Scalar] | None = _option(
        None,
        Flag(
            "systemic_velocity",
            "quantities",
            "observations",
            "where to seek the stars' members, and the motion to project at each star (default: found)",
            "V[,PMRA,PMDEC]",
        ),
    )
    complete: bool = _option(
        False,
        Flag("complete", "switch", "observations", "the stars with velocities trace the density (default: no)"),
    )
    members: Literal["auto", "all"] = _option(
        "auto", Flag("members", "text", "observations", "all: the list holds no field stars", choices=("auto", "all"))
    )
    error_scale: float | Literal["fit"] = _option(
        1, Flag("error_scale", "quantity", "observations", "a factor on the stars' stated errors (default 1)", "X|fit")
    )
    particle_type: int | str | Sequence[int | str] | None = _option(
        None, Flag("particle_type", "names", "snapshots", "a number, dark, star, gas or all (default dark)", "TYPE")
    )
    other_types: bool | None = _option(
        None,
        Flag(
            "other_types",
            "switch",
            "snapshots",
            "add the other particle types' gravity (default: unless you give other mass)",
        ),
    )
    bound: bool = _option(
        False, Flag("bound", "switch", "snapshots", "use only the particles that are bound to the core (default: no)")
    )
    center: Literal["auto"] | Values = _option(
        "auto",
        Flag(
            "center",
            "numbers",
            "snapshots",
            "in the file's own units; for stars RA,DEC in degrees (default: found)",
            "X,Y,Z",
        ),
    )
    bulk_velocity: Literal["auto"] | Values = _option(
        "auto", Flag("bulk_velocity", "numbers", "snapshots", "in the file's own units (default: found)", "VX,VY,VZ")
    )
    bins: int | Values | None = _option(
        None, Flag("bins", "numbers", "snapshots", "a number, or edges separated by commas", "N|EDGES")
    )
    box_size: Values | None = _option(
        None, Flag("box_size", "numbers", "snapshots", "of a periodic box (default: the file's)", "L")
    )
    basis: BasisName = _option(
        "auto", Flag("basis", "text", "method", "analytic: the paper's components", choices=get_args(BasisName))
    )
    weights: WeightsName = _option(
        "nonnegative",
        Flag("weights", "text", "method", "signed: any sign, under F >= 0", choices=get_args(WeightsName)),
    )
    solver: SolverName = _option(
        "auto", Flag("solver", "text", "method", "of the quadratic programme", choices=get_args(SolverName))
    )
    bands: int = _option(
        0,
        Flag(
            "bands", "integer", "method", "refits or posterior draws for the bands; 0 for none (default {bands})", "N"
        ),
    )
    rng: Seed = _option(0, Flag("seed", "integer", "method", "of the refits (default 0)", "S", aliases=("--rng",)))
    progress: bool = True

    def __post_init__(self) -> None:
        """Refuse the options that are wrong whatever the source."""
        choices = {"basis": BasisName, "weights": WeightsName, "solver": SolverName, "softening_kernel": KernelName}
        for name, names in choices.items():
            value = getattr(self, name)
            if not isinstance(value, str) or value not in get_args(names):
                raise InputError(f"{name} must be one of {', '.join(get_args(names))}, not {value!r}")
        for name in ("background", "distance"):
            if isinstance(value := getattr(self, name), str) and value != "fit" and value.strip().lower() == "fit":
                raise InputError(f'{name} must be a number or "fit", in lower case, not {value!r}')
        self._check_anisotropy()
        Overdensity.read_all(self.overdensity)
        if self.bound not in (True, False):
            raise InputError(f"bound must be True or False, not {self.bound!r}")
        if self.kind is not None:
            from qpfit.profiles.matter import checked_kind

            checked_kind(self.kind)
        if self.priors is not None:
            from qpfit.prior_choices import read_priors

            read_priors(self.priors)
        if not (isinstance(self.members, str) and self.members in ("auto", "all")):
            raise InputError(f'members must be "auto" or "all", not {self.members!r}; or give a membership column')
        if not (wants_fit(self.error_scale) or (is_number(self.error_scale) and 0 < self.error_scale < 1e6)):  # type: ignore[operator]
            raise InputError(f'error_scale must be a positive number or "fit", not {self.error_scale!r}')
        if self.halo is not None and not wants_fit(self.halo):
            raise InputError(f'halo must be "fit" or None, not {self.halo!r}; give a known halo as external=')
        if self.softening is None and self.softening_kernel != "plummer":
            raise InputError("softening_kernel needs the length: give softening (--softening)")
        is_count = isinstance(self.bands, Integral) and not isinstance(self.bands, bool)
        if not is_count or not (self.bands == 0 or FEWEST_REFITS <= self.bands <= MOST_REFITS):
            raise InputError(
                f"bands is a number of refits, 0 or from {FEWEST_REFITS} to {MOST_REFITS}, not {self.bands!r}"
            )

    @property
    def binning(self) -> dict[str, Any]:
        """The options for a snapshot that were given."""
        given = {name: getattr(self, name) for name in BINNING} | {
            name: getattr(self, name) or None for name in SWITCHES
        }
        return {name: value for name, value in given.items() if value is not None and str(value) != "auto"}

    @property
    def adds_other_types(self) -> bool:
        """Whether the gravity of a snapshot's other particle types is added.

        By default it is, unless the user gives or fits mass that may stand for them.
        """
        if self.other_types is not None:
            return bool(self.other_types)
        return not (self.has_other_mass or self.fits_mass_scale)

    @property
    def has_other_mass(self) -> bool:
        """Whether an external mass was given, or a halo is to be fitted."""
        has_external = self.external is not None and not (isinstance(self.external, list | tuple) and not self.external)
        return has_external or bool(self.halo)

    @property
    def fits_anisotropy(self) -> bool:
        """Whether the anisotropy is one of the words that ask to fit it: "fit", "constant" or "free"."""
        return isinstance(self.anisotropy, str) and self.anisotropy in ("fit", "constant", "free")

    @property
    def fits_constant_beta(self) -> bool:
        """Whether one β is fitted for all radii."""
        return isinstance(self.anisotropy, str) and self.anisotropy == "constant"

    @property
    def is_free(self) -> bool:
        """Whether a β(r) of any shape is fitted, with the complete library."""
        return isinstance(self.anisotropy, str) and self.anisotropy == "free"

    @property
    def has_free_ratio(self) -> bool:
        """Whether the mass-to-light ratio may vary with radius."""
        return isinstance(self.mass_scale, str) and self.mass_scale == "free"

    @property
    def fits_mass_scale(self) -> bool:
        """Whether the mass per unit of the density column is fitted, as a constant or as a function of radius."""
        return wants_fit(self.mass_scale) or self.has_free_ratio

    @property
    def prescribes_beta(self) -> bool:
        """Whether β(r) is given as a function, a table, or the path of an existing file."""
        given = self.anisotropy
        if isinstance(given, str | PathLike):
            return given not in ANISOTROPY_WORDS and exists(given)
        is_function = callable(given) and not isinstance(given, type)
        return is_function or isinstance(given, Mapping) or hasattr(given, "columns")

    def _check_anisotropy(self) -> None:
        """Turn a number into a constant `Anisotropy`, and refuse an `anisotropy` or a `fixed` that cannot be used."""
        from qpfit.anisotropy import ANISOTROPY_NAMES, Anisotropy

        if is_number(self.anisotropy):
            object.__setattr__(self, "anisotropy", Anisotropy(self.anisotropy))  # type: ignore[arg-type]
        is_whole = isinstance(self.anisotropy, Anisotropy)
        if not (is_whole or self.anisotropy is None or self.fits_anisotropy or self.prescribes_beta):
            raise InputError(
                'anisotropy must be a qpfit.Anisotropy, a number, None, "fit", "constant", "free", a function beta(r), '
                f"or a table of radius and beta or its path, not {self.anisotropy!r}"
            )
        if self.fixed and (is_whole or not isinstance(self.fixed, dict) or set(self.fixed) - set(ANISOTROPY_NAMES)):
            raise InputError(
                f"fixed is a dict of {', '.join(ANISOTROPY_NAMES)}, for an anisotropy that is not given whole"
            )
        if self.fixed and self.fits_constant_beta:
            raise InputError('anisotropy="constant" has one parameter, beta; leave out fixed (--beta0 and the like)')
        Anisotropy(**self.fixed or {})


FLAGS_OF: dict[str, tuple[Flag, ...]] = {option.name: option.metadata.get("flags", ()) for option in fields(FitOptions)}
FLAGS = {flag.key: flag for flags in FLAGS_OF.values() for flag in flags}


def names_beta_table(text: str) -> bool:
    """Return whether the text of the anisotropy's flag is a table's path, and not a word or a constant β."""
    return text not in ANISOTROPY_WORDS and not re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", text)


def is_number(value: object) -> bool:
    """Return whether the value is a plain real number; True and False do not count."""
    return isinstance(value, Real) and not isinstance(value, bool)


def wants_fit(value: object) -> bool:
    """Return whether an option is the word "fit". Unlike ==, this is safe for arrays and quantities."""
    return isinstance(value, str) and value == "fit"
