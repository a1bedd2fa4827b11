import json
import zipfile
from io import BytesIO
from pathlib import Path

import numpy as np
import pytest
from mocks import noisy_halo, write_csv
from scripts import run_script

import qpfit
from qpfit.io import model_format
from qpfit.io.job_file import read_job

SAVED = Path(__file__).parents[1] / "saved"
TABLE = '[[table]]\npath = "halo.csv"\n'
PLAIN = json.loads((SAVED / "model_v1_spline.json").read_text())["model"]


def model(**changes):
    return model_format.encode(model_format.MIGRATIONS[1](PLAIN) | changes)


def parts(count, breaks=None):
    part = model_format.MIGRATIONS[1](PLAIN)["parts"][0]
    if breaks:
        ends, size = part["basis"]["breaks"], breaks + 4
        envelope = np.interp(np.linspace(0, 1, size), np.linspace(0, 1, len(ends) + 4), part["basis"]["envelope"])
        basis = part["basis"] | {"breaks": np.linspace(ends[0], ends[-1], breaks).tolist(), "envelope": list(envelope)}
        part = part | {"basis": basis, "weights": [1.0] * size}
    return [part] * count


def mass(points):
    t = np.linspace(-30, 30, points)
    return {"t": list(t), "log_mass": list(-2 * np.logaddexp(0, -t)), "edge": None, "total": 1.0}


def archive(count):
    stream = BytesIO()
    np.savez(stream, **noisy_halo(), **{f"extra{i}": np.zeros(40) for i in range(count - 2)})
    return stream.getvalue()


def of_zeros(megabytes):
    stream = BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as file, file.open("a.npy", "w") as member:
        for _ in range(megabytes):
            member.write(bytes(10**6))
    return stream.getvalue()


def write(path, content):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


@pytest.mark.slow
def test_oversized_files_are_refused_at_once_in_little_memory(tmp_path):
    write_csv(tmp_path / "halo.csv", noisy_halo())
    files = {
        "dots.toml": "a" + ".a" * 40_000 + " = 1",
        "quoted.toml": "[a" + ' . "a b"' * 20_000 + "]",
        "tables.toml": TABLE * 3000,
        "one_more.toml": TABLE * 201,
        "hosts.toml": f"external = {['plummer'] * 101}",
        "long.toml": "#" * 250_001,
        "cover.json": model(cover=[-1e7, 1e7]),
        "edge.json": model(edge=1e300),
        "breaks.json": model(parts=parts(1, 20_000)),
        "parts.json": model(parts=parts(8000, 6)),
        "all_breaks.json": model(parts=parts(11, 2000)),
        "masses.json": model(gravity=[mass(10)] * 201),
        "points.json": model(gravity=[mass(50_001)]),
        "long.json": model() + " " * 20_000_000,
        "arrays.npz": archive(30_000),
        "zeros.npz": of_zeros(501),
    }
    for name, content in files.items():
        write(tmp_path / name, content)
    code = f"""
        import contextlib, io, resource, time
        resource.setrlimit(resource.RLIMIT_AS, (2 * 10**9, 2 * 10**9))
        from qpfit.cli import main

        main("fit halo.csv --bands 0 --json -o out".split())  # the imports are not what is timed
        for name in {list(files)}:
            started = time.process_time()
            with contextlib.redirect_stderr(io.StringIO()) as err:
                status = main(f"sample {{name}} -n 9 -o a.npy".split() if "json" in name else ["fit", name, "-o", "b"])
            print(status == 2 and "limit" in err.getvalue() and time.process_time() - started < 2 or err.getvalue())
    """
    found = run_script(code, tmp_path, OPENBLAS_NUM_THREADS="1").splitlines()[1:]
    assert found == ["True"] * len(files)


@pytest.mark.parametrize(
    "changes",
    [
        lambda: {"cover": [-500, 500]},
        lambda: {"parts": parts(200, 100)},
        lambda: {"parts": parts(1, 2000)},
        lambda: {"gravity": [mass(50_000)]},
        lambda: {"gravity": PLAIN["gravity"] + [mass(10) | {"log_mass": [-40.0] * 10, "total": 1e-17}] * 199},
    ],
    ids=["cover", "parts", "breaks", "points", "masses"],
)
def test_a_model_at_a_limit_opens(changes, tmp_path):
    text = model(**changes())
    opened = qpfit.load(write(tmp_path / "model.json", text.ljust(20_000_000)))
    assert opened.psi(1.0) == pytest.approx(0.5, rel=1e-5)


def test_a_job_and_an_archive_at_their_limits_open(tmp_path):
    text = f"external = {['plummer'] * 100}\nbins = {np.geomspace(1, 9, 500).tolist()}\n" + TABLE * 200
    job = read_job(write(tmp_path / "job.toml", text.ljust(250_000, "#")))
    assert (len(job["table"]), len(job["external"]), len(job["bins"])) == (200, 100, 500)
    assert len(qpfit.read_table(write(tmp_path / "a.npz", archive(2000)))) == 40
