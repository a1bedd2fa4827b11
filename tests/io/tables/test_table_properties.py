"""Whatever it is given, the reader returns the right values or raises InputError."""

import io

import numpy as np
import pytest
from astropy.table import Table
from hypothesis import given, settings
from hypothesis import strategies as st

from qpfit.errors import InputError
from qpfit.io.tables import read_table
from qpfit.io.tables.missing_values import looks_like_marker

seeded = settings(derandomize=True, max_examples=150, deadline=None, database=None)
numbers = st.floats(1e-30, 1e30) | st.integers(1, 10**6).map(lambda n: n / 1000)
positive = numbers.filter(lambda x: not looks_like_marker(np.array(x)))  # those are dropped, with a note
profiles = st.lists(st.tuples(positive, positive), min_size=2, max_size=8, unique_by=lambda row: row[0])


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("tables") / "table"


def check_valid_or_refused(source, **options):
    try:
        table = read_table(source, **options)
    except InputError as error:
        assert "\n" not in str(error)
        return
    assert len(table) and np.all(table["radius"] > 0) and np.all(np.diff(table["radius"]) >= 0)
    for key in table.colnames:
        assert not np.isinf(table[key]).any()
        assert "error" not in key or not np.any(table[key] <= 0)
    again = read_table(table)
    assert again.colnames == table.colnames
    assert all(np.array_equal(again[key], table[key], equal_nan=True) for key in table.colnames)


@seeded
@given(
    rows=profiles,
    delimiter=st.sampled_from([",", ", ", ";", "\t", " ", "   "]),
    header=st.sampled_from(["", "r{}rho", "# Radius{}DENSITY", 'A title\n\n"r"{}"ρ"']),
    spelling=st.sampled_from([(".", "."), ("e", "D"), (".", ",")]),
    ending=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32"]),
)
def test_text_is_read_exactly(path, rows, delimiter, header, spelling, ending, encoding):
    quote = '"' * ("," in delimiter and "," in spelling)
    lines = [delimiter.join(quote + repr(x).replace(*spelling) + quote for x in row) for row in rows]
    path.write_bytes(ending.join([header.format(delimiter), *lines, ""]).encode(encoding))
    try:
        table = read_table(path)
    except InputError as error:
        assert "," in spelling and "decimals or thousands" in str(error)
    else:
        assert [tuple(row) for row in table] == sorted(rows)


@seeded
@given(profiles, st.data(), st.sampled_from(["x", "1.2.3", "nan", "inf", "-1", "1e", "1 2", "#DIV/0!", "1,2"]))
def test_a_damaged_cell_is_refused(path, rows, data, damage):
    cells = [[repr(x) for x in row] for row in rows]
    data.draw(st.sampled_from(cells))[data.draw(st.integers(0, 1))] = damage
    path.write_text("r,rho\n" + "".join(",".join(row) + "\n" for row in cells))
    with pytest.raises(InputError):
        read_table(path)


def saved(form):
    table = Table({"r": [1.0, 2.0, 3.0], "rho": [9.0, 4.0, 1.0], "err": [0.3, 0.2, 0.1]}, units={"r": "kpc"})
    buffer = io.StringIO() if "ascii" in form else io.BytesIO()
    if form == "npy":
        np.save(buffer, table.as_array())
    else:
        table.write(buffer, format=form)
    return buffer.getvalue().encode() if "ascii" in form else buffer.getvalue()


@pytest.mark.parametrize("form", ["ascii.csv", "ascii.ecsv", "fits", "votable", "npy"])
@settings(seeded, max_examples=50)
@given(start=st.floats(0, 1), length=st.sampled_from([0, 1, 5, 10**6]), noise=st.binary(max_size=5))
def test_damaged_files(path, form, start, length, noise):
    content = saved(form)
    cut = int(start * len(content))
    path.write_bytes(content[:cut] + noise + content[cut + length :])
    check_valid_or_refused(path)


NAMES = "r logr r_min r_max rho log_rho Sigma mu err err+ err- mass beta sigma sigma_theta sigma_phi N weight id r_err"
cells = st.sampled_from([0.5, 1.0, 2.0, 3.0] * 8 + [0.0, 0.0, -1.0, 400.0, 1e308, np.nan, np.inf, None, "x"])


@seeded
@given(st.dictionaries(st.sampled_from(NAMES.split()), st.lists(cells, min_size=3, max_size=3), max_size=5))
def test_any_columns(columns):
    check_valid_or_refused({"r": [1, 2, 2]} | columns)


@seeded
@given(st.text("0123456789" + '.,; \t\n\n"#-er[]/', max_size=60))
def test_any_text(path, text):
    path.write_text(text)
    check_valid_or_refused(path)
