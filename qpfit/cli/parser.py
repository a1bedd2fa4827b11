"""The command's flags."""

import argparse
import re
from difflib import get_close_matches
from typing import Any

from qpfit.options import BINNING, FLAGS, Flag
from qpfit.version import __version__

DEFAULT_BANDS = 40  # draws for the error bands of `qpfit fit` on data without a softening
SECTIONS = {
    "anisotropy": "Values given are held. The others are fitted if beta is tabulated, or else take their defaults."
}
PARTICLE_COLUMNS = "x, y, z, vx, vy, vz, vx_error and so on, mass, type"
PARTICLE_UNITS = "length=kpc,velocity=km/s,mass=1e10Msun, and h=0.7 for a Gadget-like file"
LAW_HELP = (
    "NAME:KEY=VALUE,... such as nfw:mass=1,scale=1,truncation=20. The laws: plummer, hernquist, veltmann, "
    "dehnen, jaffe, isochrone, nfw, alphabetagamma, einasto, dehnenmclaughlin, sersic, king, multigaussian, burkert, "
    "corednfw, taperednfw, isothermal, logarithmic, powerlaw"
)


class Parser(argparse.ArgumentParser):
    """An argument parser that gives one-line errors, suggests similar flags, and takes no abbreviations."""

    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)  # an abbreviation could break when a flag is added
        self._negative_number_matcher = re.compile(r"-\.?\d")  # so that -1e-2 and -1,0,0 are values

    def error(self, message: str) -> Any:
        """Exit with status 2 and a one-line message, without the usage text."""
        self.exit(2, f"qpfit: error: {message} (see {self.prog} --help)\n")

    def parse_known_args(self, *arguments: Any, **options: Any) -> Any:
        """Parse the arguments, and refuse an unknown flag that resembles a known one.

        That is done here, in the subcommand that knows the similar ones.
        """
        parsed, unknown = super().parse_known_args(*arguments, **options)
        for flag in (word.partition("=")[0] for word in unknown if word.startswith("--")):
            if similar := get_close_matches(flag, self._option_string_actions, 1, 0.7):
                self.error(f"unrecognized arguments: {flag}; did you mean {similar[0]}?")
        return parsed, unknown


def _range(group: Any, what: str) -> None:
    """Add --rmin and --rmax, whose help ends in `what`."""
    group.add_argument("--rmin", metavar="R", help=f"smallest radius {what}")
    group.add_argument("--rmax", metavar="R", help=f"largest radius {what}")


def _add(group: Any, flag: Flag, bands: int = 0) -> None:
    """Add the flag of one of `fit`'s options. `bands` is the default that its help may quote."""
    actions: dict[str, dict[str, Any]] = {
        "number": {"type": float},
        "integer": {"type": int},
        "list": {"action": "append"},
        "gaussians": {"action": "append"},
        "switch": {"action": argparse.BooleanOptionalAction},
    }
    how = actions.get(flag.kind, {})
    if flag.kind != "switch":
        how |= {"metavar": flag.metavar, "choices": flag.choices}
    group.add_argument(f"--{flag.key.replace('_', '-')}", *flag.aliases, help=flag.help.format(bands=bands), **how)


def _reading(parser: Any) -> Any:
    """Add the flags that say how to read a table, and return their group."""
    group = parser.add_argument_group(
        "reading", "With several tables, start a value with 2: to mean only the second. Columns count from 0."
    )
    group.add_argument(
        "--columns",
        action="append",
        metavar="ROLE=COLUMN,...",
        help="such as radius=0,density=rho. Also ellipticity or axis_ratio for isophotes; gaussian_peak or "
        "gaussian_total, gaussian_sigma and axis_ratio for a multi-Gaussian expansion; ignore=A+B for unused "
        f"columns; and {PARTICLE_COLUMNS} for particles",
    )
    group.add_argument(
        "--units",
        action="append",
        metavar="ROLE=UNIT,...",
        help="such as radius=kpc,density=Msun/kpc3. For isophotes, a pixel's size and a zero point, as in "
        f"'radius=0.05 arcsec,zero_point=25'; for particles, {PARTICLE_UNITS}",
    )
    group.add_argument("--select", action="append", metavar="[COLUMN=]VALUE", help="one object's rows of a catalogue")
    group.add_argument(
        "--group", action="append", metavar="NAME", help="an HDF5 group, an npz array or a FITS extension"
    )
    group.add_argument("--projected", action="store_true", help='a column called "density" is a surface density')
    return group


def _fit_flags(parser: Any, bands: int) -> None:
    """Add the flags that `fit` and `batch` share, in their sections."""
    parser.add_argument(
        "--system",
        action="store_true",
        default=None,
        help="fit every particle type of a snapshot, each with its own F, in one potential",
    )
    sections = {"reading": _reading(parser)}
    sections["reading"].add_argument(
        "--covariance", action="append", metavar="[ROLE=]PATH", help="a matrix in place of a table's errors"
    )
    for flag in FLAGS.values():
        if flag.section not in sections:
            sections[flag.section] = parser.add_argument_group(flag.section, SECTIONS.get(flag.section))
        _add(sections[flag.section], flag, bands)


def build_parser() -> argparse.ArgumentParser:
    """Return the parser of the `qpfit` command, with all its subcommands."""
    parser = Parser(
        prog="qpfit",
        description="Non-negative distribution functions F(E, L) for spherical systems with a general anisotropy.",
        epilog="Exit status: 0 for success, 2 for bad input, 3 if the files were written but a fit failed.",
    )
    parser.add_argument("--version", action="version", version=f"qpfit {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, output: str | None, metavar: str = "DIR") -> Any:
        sub = commands.add_parser(name, help=summary, description=summary[0].upper() + summary[1:] + ".")
        if output:
            sub.add_argument("-o", "--output", required=True, metavar=metavar, help=output)
            sub.add_argument(
                "--progress", action=argparse.BooleanOptionalAction, default=True, help="show a bar for long work"
            )
        return sub

    fit = command(
        "fit", "fit tables, a snapshot, a job file or a density law", "directory for the model and its report"
    )
    fit.add_argument("inputs", nargs="*", metavar="TABLE", help="tables of one object, a snapshot, or one job.toml")
    fit.add_argument(
        "--stars",
        action="append",
        metavar="FILE",
        help="a list of stars, numbered after the tables; may be repeated. Its roles: ra and dec, x and y, or radius; "
        "v_los or redshift; pm_ra and pm_dec, or v_pmr and v_pmt; an _error for each; membership; id",
    )
    fit.add_argument(
        "--profile", metavar="LAW", help=f"a density law in place of a table, or as the tracer of --stars: {LAW_HELP}"
    )
    fit.add_argument("--json", action="store_true", help="print the summary as one JSON object")
    _fit_flags(fit, DEFAULT_BANDS)

    batch = command("batch", "fit many objects; a rerun resumes", "directory for the summary and the models")
    batch.add_argument("inputs", nargs="*", metavar="INPUT", help="a file or a job for each object; or catalogues")
    batch.add_argument(
        "--stars", action="extend", nargs="+", metavar="FILE", help="a star list for each object; or catalogues"
    )
    batch.add_argument("--by", metavar="COLUMN", help="in catalogues, the column that names the object of each row")
    batch.add_argument(
        "--centers", metavar="TABLE", help="x, y, z, radius and any name of each halo in one box, in its own numbers"
    )
    batch.add_argument("--workers", type=int, metavar="N", help="local processes (default: all cores)")
    batch.add_argument("--scheduler", metavar="ADDRESS", help="a Dask scheduler to use instead")
    _fit_flags(batch, 0)

    sample = command(
        "sample",
        "draw N-body initial conditions from models",
        "such as halo.hdf5, .gadget, .tipsy, .npy, .ecsv, .csv or .txt",
        "FILE",
    )
    sample.add_argument("models", nargs="+", metavar="MODEL", help="model.json of each component, or of a system")
    sample.add_argument(
        "-n",
        required=True,
        metavar="N[,N...]",
        help="particles of each component; for a system, stars=1e4,halo=1e5 will do",
    )
    sample.add_argument("--seed", type=int, metavar="S", help="default: random, and recorded in the file")
    sample.add_argument(
        "--kind",
        default="dark",
        metavar="KIND[,KIND...]",
        help="dark or star, for each component; a system has its own",
    )
    sample.add_argument(
        "--black-hole",
        action=argparse.BooleanOptionalAction,
        default=True,
        help="write the potential's point mass as a particle",
    )
    _range(sample, "to sample: one for all components, or a list with none for an open end")
    sample.add_argument(
        "--quiet-start", action="store_true", help="mirror pairs, with zero momentum and centre of mass"
    )
    sample.add_argument(
        "--rotation",
        default=0.0,
        metavar="X[,X...]",
        help="share of orbits made to co-rotate about z or the spin axis, from -1 to 1",
    )
    sample.add_argument(
        "--refine", metavar="R[,R...]", help="lighter particles, for ten times as many inside R; or none"
    )
    placing = sample.add_argument_group(
        "placing", "Start a value with 2: to mean only the second model, or 3,4: for a system of two components."
    )
    for flag, what in (("--position", "of the centre"), ("--velocity", "of the centre"), ("--spin-axis", "default z")):
        placing.add_argument(flag, action="append", metavar="[N:]X,Y,Z", help=what)
    sample.add_argument(
        "--format", help="gadget4, gadget2, arepo, swift, tipsy, ecsv, csv, txt or npy (default: by the suffix)"
    )
    sample.add_argument("--box-size", metavar="L")
    sample.add_argument("--softening", metavar="EPS", help="default: the one that the models were fitted with")

    profile = command(
        "profile",
        "bin a snapshot into a table with errors",
        "the table, as ECSV (or CSV or FITS by its suffix)",
        "FILE",
    )
    profile.add_argument("snapshot", metavar="SNAPSHOT")
    profile.add_argument(
        "--columns", metavar="NAME=COLUMN,...", help=f"for text, npy, npz and plain HDF5: {PARTICLE_COLUMNS}"
    )
    profile.add_argument("--units", metavar="KIND=UNIT,...", help=f"such as {PARTICLE_UNITS}")
    _range(profile, "to bin")
    for key in (*BINNING, "bound"):
        _add(profile, FLAGS[key])

    critical = command("critical-radius", "find the smallest r_a for which F >= 0", None)
    critical.add_argument("table", nargs="?", metavar="TABLE")
    critical.add_argument("--profile", metavar="LAW", help=LAW_HELP)
    for flag, default in (("--beta0", 0.0), ("--beta-inf", 1.0), ("--delta", 1.0)):
        critical.add_argument(flag, type=float, default=default, metavar="X", help=f"default {default:g}")
    for key in ("external", "self_gravity"):
        _add(critical, FLAGS[key])
    return parser
