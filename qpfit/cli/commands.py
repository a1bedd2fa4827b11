"""What each subcommand does. Each returns the exit status."""

import json
import shlex
import warnings
from argparse import Namespace
from collections import Counter
from pathlib import Path
from typing import Any

import qpfit
from qpfit.api.text_values import host, law, numbers, pairs, quantity
from qpfit.atomic import check_writable, replacing
from qpfit.cli.parser import DEFAULT_BANDS
from qpfit.errors import FitWarning, InputError

GOOD, NOT_OK = 0, 3  # exit statuses; with the second, the files were written but a fit failed


def _refuse_overwriting(inputs: list[str], outputs: list[Path]) -> None:
    if clash := {Path(path).resolve() for path in inputs} & {path.resolve() for path in outputs}:
        raise InputError(f"the output would overwrite the input {clash.pop()}; choose another with -o")


def fit(arguments: Namespace) -> int:
    """Fit one object or system, write the output directory, and print the summary."""
    from qpfit.api.job import fit_arguments, is_system, system_arguments
    from qpfit.api.saved_results import save_result
    from qpfit.cli.job_flags import job_from
    from qpfit.io.job_file import HEADING, job_text, with_paths
    from qpfit.report.files import FILES, JOB, MEMBERS

    job, directory = job_from(arguments, arguments.inputs), Path(arguments.output)
    if any(own.get("table") and "softening" not in own for own in (job, *job.get("part", {}).values())):
        job.setdefault("bands", DEFAULT_BANDS)
    check_writable(directory)
    inputs: list[str] = []
    with_paths(job, lambda path: inputs.append(path) or path)  # type: ignore[func-returns-value]
    _refuse_overwriting(inputs, [directory] + [directory / name for name in (*FILES, MEMBERS)])
    # A job that the user wrote, and ran from the output directory, is its own record.
    own_job = (directory / JOB).resolve() in {Path(path).resolve() for path in arguments.inputs}
    extra = (
        {}
        if own_job and not (directory / JOB).read_bytes().startswith(HEADING.encode())
        else {JOB: job_text(job, directory)}
    )
    fit_it, (source, options) = (
        (qpfit.fit_system, system_arguments(job)) if is_system(job) else (qpfit.fit, fit_arguments(job))
    )
    with warnings.catch_warnings(record=True) as raised:
        result = fit_it(source, progress=arguments.progress, **options)
    # The summary gives the fit's own warnings; any other must not be lost.
    for warning in raised:
        if not (warning.category is FitWarning and str(warning.message) in (result.message, *result.warnings)):
            warnings.warn(warning.message, stacklevel=1)
    save_result(result, directory, shlex.join(["qpfit", *arguments.argv]), extra)
    if arguments.json:
        print(json.dumps(result.as_dict(), allow_nan=False))
    else:
        # The verdict has scrolled out of sight by the end of the summary.
        reminder = "" if result.verdict == "good" else f'The verdict is "{result.verdict}"; the first lines say why.\n'
        others = ", ".join([*FILES[:-1], *[MEMBERS] * (directory / MEMBERS).exists(), *extra])
        print(f"{result.summary()}\n\n{reminder}Wrote {directory / 'report.html'}, with {others}.")
    return GOOD if result.ok else NOT_OK


def batch(arguments: Namespace) -> int:
    """Fit many objects, and print the count of each verdict and the first ten fits that are not ok."""
    from qpfit.api.job import fit_options, table_options
    from qpfit.batch.items import ListedInput
    from qpfit.cli.job_flags import with_flags

    if not (arguments.inputs or arguments.stars):
        raise InputError("give the objects' files or jobs, or --stars")
    job = with_flags({"table": [{"path": path} for path in arguments.inputs]}, arguments)
    tables = job.pop("table")
    paths = [table["path"] for table in tables]
    outputs = [Path(arguments.output) / name for name in ("summary.csv", "summary.ecsv")]
    _refuse_overwriting([*paths, *filter(None, [arguments.centers])], outputs)
    if not any(Path(path).exists() for path in paths):
        raise InputError(f"there is no file {paths[0]}")
    inputs: Any = [ListedInput(table["path"], table_options(table), "stars" in table, job) for table in tables]
    where = {name: getattr(arguments, name) for name in ("by", "centers", "workers", "scheduler", "progress")}
    table = qpfit.fit_many(inputs, arguments.output, **where, system=bool(arguments.system), **fit_options(job))
    counts, bad = Counter(table["verdict"]), table[~table["ok"]]
    unfitted = sum(table["status"] == "failed")
    failed = f"{counts['failed']} failed" + f" ({unfitted} could not be fitted at all)" * bool(unfitted)
    print(
        f"{len(table)} object{'s' * (len(table) > 1)}: {counts['good']} good, {counts['approximate']} approximate, "
        f"{failed}; {table.meta['reused']} kept from an earlier run."
    )
    for row in bad[:10]:
        print(f"  {row['name']!s}: {row['message']}")
    print(f"Wrote {Path(arguments.output) / 'summary.ecsv'}, summary.csv and models/.")
    return NOT_OK if len(bad) else GOOD


def sample(arguments: Namespace) -> int:
    """Draw particles from saved models into one file, and print what the N-body code must be told."""
    from qpfit.cli.sample_flags import components_from

    _refuse_overwriting(arguments.models, [Path(arguments.output)])
    check_writable(Path(arguments.output).resolve().parent)
    components = components_from(arguments, [qpfit.load(path) for path in arguments.models])
    needs = qpfit.write_initial_conditions(
        arguments.output,
        components,
        rng=arguments.seed,
        box_size=quantity(arguments.box_size, "--box-size"),
        softening=quantity(arguments.softening, "--softening"),
        **{name: getattr(arguments, name) for name in ("black_hole", "quiet_start", "format", "progress")},
    )
    count = sum(sum(n.values()) if isinstance(n, dict) else n for _, n, *_ in components)
    print(f"Wrote {int(count)} particles to {arguments.output}.\n{needs}".rstrip())
    return GOOD


def profile(arguments: Namespace) -> int:
    """Bin a snapshot in shells, and write the table as ECSV, CSV or FITS."""
    output = Path(arguments.output)
    given = {key: value for key, value in vars(arguments).items() if value not in (None, "auto")}
    _refuse_overwriting([arguments.snapshot], [output])
    check_writable(output.resolve().parent)
    options: dict[str, Any] = {name: pairs(given[name], f"--{name}") for name in ("columns", "units") if name in given}
    options |= {
        name: numbers(given[name], f"--{name.replace('_', '-')}")
        for name in ("center", "bulk_velocity", "bins", "box_size")
        if name in given
    }
    limits = quantity(arguments.rmin, "--rmin"), quantity(arguments.rmax, "--rmax")
    table = qpfit.profile_particles(
        arguments.snapshot,
        particle_type=arguments.particle_type,
        r_range=limits,
        bound=bool(arguments.bound),
        progress=arguments.progress,
        **options,
    )
    written, kind = table, {".csv": "ascii.csv", ".fits": "fits"}.get(output.suffix.lower(), "ascii.ecsv")
    if kind != "ascii.ecsv":
        written = type(table)(table.columns)
    if kind == "ascii.csv":  # CSV has nowhere else to keep units
        written.rename_columns(table.colnames, [f"{c.name} [{c.unit}]" if c.unit else c.name for c in table.itercols()])
    with replacing(output) as temporary:
        written.write(temporary, format=kind)
    print(*table.meta["notes"], f"Wrote {len(table)} shells to {output}.", sep="\n")
    return GOOD


def critical_radius(arguments: Namespace) -> int:
    """Print the smallest anisotropy radius for which F ≥ 0."""
    if (arguments.table is None) == (arguments.profile is None):
        raise InputError("give either a table or --profile")
    source = arguments.table or law(arguments.profile)
    gravity: dict[str, Any] = {
        "external": [host(text) for text in arguments.external or []],
        "self_gravity": arguments.self_gravity is not False,
    }
    print(f"{qpfit.critical_radius(source, arguments.beta0, arguments.beta_inf, arguments.delta, **gravity):.4g}")
    return GOOD
