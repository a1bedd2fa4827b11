import gzip

import numpy as np
import pytest
from numpy.testing import assert_allclose

from qpfit.errors import InputError
from qpfit.io.tables import MAX_ROWS, TooLargeError, read_raw, read_table

R = [0.125, 0.5, 1.25, 2.5, 5.0, 12.5]
RHO = [12345.5, 2345.75, 456.125, 56.5, 4.75, 0.25]


def body(row="{},{}"):
    return "".join(row.format(r, rho) + "\n" for r, rho in zip(R, RHO, strict=True))


CLEAN = "r,rho\n" + body()


@pytest.fixture
def save(tmp_path):
    def save(content):
        path = tmp_path / "table.txt"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


FORMS = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "Windows-1252": ("# für Müller\n" + CLEAN).encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode()),
    "CR": CLEAN.replace("\n", "\r"),
    "no final line break": CLEAN.rstrip(),
    "decimal commas": "sep=;\nr;rho\n" + body("{};{}").replace(".", ",") + ";\n",
    "decimal commas and spaces": "r rho\n" + body("{} {}").replace(".", ","),
    "quoted thousands": "r,rho\n" + body('{},"{:,}"'),
    "Fortran": "R RHO\n" + body("{:.8E} {:.8E}").replace("E", "D"),
    "title": "Profile of NGC 104 at 4.5 kpc\n\n" + CLEAN + "Source: a simulation\n",
    "comments that are no header": "# density profile\n# mass 1e12\n" + body("{} {}"),
    "names of two words": "Radius (kpc) Number density (1/kpc3)\n" + body("{} {}"),
    "row count": "6\n" + body("{} {}"),
    "comments": "# two words\n# radius density\n# more words\n" + body("{} {} # bin"),
    "numbered comments": "# column 1: density\n# column 2: radius\n" + body("{1} {0}"),
    "Greek": "ρ\tr\n" + body("{1}\t{0}"),
    "aligning tabs": "r\trho\n" + body("{}\t{}").replace("0.5\t", "0.5\t\t"),
    "trailing delimiter": "r,rho\n" + body("{},{},"),
    "pandas index": ",r,rho\n" + "".join(f"{i},{R[i]},{RHO[i]}\n" for i in range(6)),
    "Markdown": "| r | rho |\n|---|---|\n" + body("| {} | {} |"),
    "reversed": "r,rho\n" + "\n\n".join(reversed(body().split())),
    "written twice": CLEAN + CLEAN,
    "rows": " ".join(map(str, R)) + "\n" + " ".join(map(str, RHO)),
    "named rows": "rho," + ",".join(map(str, RHO)) + "\nr," + ",".join(map(str, R)),
    "line breaks in a cell": "r,rho,note\n" + body('{},{},"see 1, 2\n\n# and ""3"", 4"'),
    "line breaks in two cells": "name;r;rho;note\n" + body('"NGC\r\n104";{};{};"a\nb"'),
    "a line break in one row": "r,note,rho\n" + body("{},a,{}").replace("0.5,a", '0.5,"a\nb"'),
    "ditto marks": "r,rho,source\n" + body('{},{},"'),
    "a cell that holds a row": "r,rho,note\n" + body("{},{},a").replace("5.75,a", '5.75,"before:\n20,0.1,dropped"'),
    "a hash in a quoted cell": "note,r,rho\n" + body('"seeing\n#2 of 3",{},{}'),
    "names with spaces": body("NGC 104 {:8.3f} {:10.3f}"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_values_of_the_clean_file(save, form):
    table = read_table(save(FORMS[form]))
    assert table.colnames == ["radius", "density"]
    assert list(table["radius"]) == R
    assert list(table["density"]) == RHO


@pytest.mark.parametrize(
    "header",
    [
        "r [kpc] rho [Msun kpc^-3]",
        "# r_kpc density_Msun_kpc3",
        "r rho\nkpc Msun/kpc3",
        "# r rho\n# (kpc) (M_sun/kpc^3)",
        "# columns: r/kpc, ρ [M☉/kpc³]",
    ],
)
def test_units_in_the_header(save, header):
    table = read_table(save(header + "\n" + body("{} {}")))
    assert (table["radius"].unit, table["density"].unit) == ("kpc", "solMass / kpc3")


def test_a_header_that_a_spreadsheet_wrapped(save):
    table = read_table(save('"r\n(kpc)","rho\n(Msun/kpc3)"\n' + body()))
    assert (table["radius"].unit, table["density"].unit, list(table["density"])) == ("kpc", "solMass / kpc3", RHO)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (bytes(range(256)), "binary"),
        ("r,rho\n", "not a row of a table"),
        (CLEAN + "20\n", "line 8.*1 values"),
        (CLEAN + "20,1,3\n", "line 8.*3 values"),
        (CLEAN.replace("12345.5", "oops"), "line 2: 'oops'"),
        (body().replace("12345.5", "oops"), "line 1: 'oops'"),
        (CLEAN.replace("56.5", "nan"), "line 5.*nan"),
        (CLEAN.replace("56.5", "5_6"), "line 5: '5_6'"),
        ("r,rho,note\n" + body('{},{},"a\nb"').replace("56.5", "oops"), "line 8: 'oops'"),
        (body("{:.4e} {:.4e}")[:-5], "cut short"),
        ("r\trho\n1\t2,345\n2\t1,234\n", "decimals or thousands"),
        ("r;rho\n0,5;1.234\n1,5;2\n", "line 2.*1.234"),
        ("# r sigma_r beta\n" + body("{} {}"), "--columns"),
        ("# enclosed mass of a halo\n" + body("{} {}"), "enclosed mass.*--columns"),
        ("# r rho\n" + body("{} {}") + "# r beta\n" + body("{} 0.1"), "line 8.*second table"),
        ("r rho\nkpc/h Msun/kpc3\n" + body("{} {}"), "kpc/h.*--units"),
        (body("{0} {1} {0}"), "third.*--columns ROLE=COLUMN"),
        (body("{0} {1} {1} {1}"), "4 columns.*--columns ROLE=COLUMN"),
    ],
)
def test_faults_are_named(save, content, message):
    with pytest.raises(InputError, match=f"table.txt.*{message}"):
        read_table(save(content))


def test_missing_file(tmp_path):
    with pytest.raises(InputError, match="no such file"):
        read_table(tmp_path / "absent.csv")


def test_unnamed_errors(save):
    table = read_table(save("".join(f"{r} {rho} {0.1 * rho}\n" for r, rho in zip(R, RHO, strict=True))))
    assert_allclose(table["density_error"], 0.1 * np.array(RHO))
    table = read_table(save(body("{} {} -0.1 0.2")), projected=True)
    assert_allclose(list(table[0])[2:], [0.15, 0.1, 0.2])


def test_aligned_columns_may_have_blank_cells(save):
    table = read_table(save("r    beta  rho\n1.0  0.10  9.0\n2.0        4.0\n3.0  0.30  1.0\n"))
    assert_allclose(table["beta"], [0.1, np.nan, 0.3])
    assert list(table["density"]) == [9, 4, 1]


def test_long_files_keep_line_numbers_and_long_ids(save):
    lines = [f"{2**60 + i % 2},{i + 1},{1 / (i + 1)}" for i in range(3000)]
    assert len(read_table(save("id,r,rho\n" + "\n".join(lines)), select=str(2**60 + 1))) == 1500
    lines = [f"{i + 1} {-1 if i == 2500 else 1}" for i in range(3000)]
    with pytest.raises(InputError, match="line 2502"):
        read_table(save("r rho\n" + "\n".join(lines)))


def test_too_many_rows(save):
    with pytest.raises(TooLargeError, match="1,000,000"):
        read_raw(save("1 2\n" * (2 * MAX_ROWS)))
