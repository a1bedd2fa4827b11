import pytest

from qpfit import InputError
from qpfit.api.job import fit_options
from qpfit.io.job_file import read_job


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "job.toml").write_text(text)
        return read_job(tmp_path / "job.toml")

    return read


def test_a_quoted_version_and_words_in_capitals_are_read(read):
    words = {"background": "FIT", "anisotropy": "Free", "halo": " fit", "basis": "Spline", "center": "AUTO"}
    job = read('version = "1"\ndistance = "1 Mpc"\n' + "".join(f'{key} = "{word}"\n' for key, word in words.items()))
    assert job == {"distance": "1 Mpc"} | {key: word.strip().lower() for key, word in words.items()}
    assert fit_options({"mass_scale": "Fit"}) == {"mass_scale": "fit"}  # as a flag gives it
    with pytest.raises(InputError, match="format version '2'"):
        read('version = "2"')


@pytest.mark.parametrize(
    ("wrong", "right"),
    [
        ('beta0 = "-0.2"', "beta0 = -0.2"),
        ('bands = "20"', "bands = 20"),
        ('self_gravity = "False"', "self_gravity = false"),
        ("anisotropy = 0.3", 'anisotropy = "0.3"'),
        ('external = "plummer:mass=2"', 'external = ["plummer:mass=2"]'),
    ],
)
def test_a_value_of_the_wrong_type_is_told_a_line_that_works(read, wrong, right):
    with pytest.raises(InputError) as refusal:
        read(wrong)
    assert str(refusal.value).endswith(f"; write {right}") and read(right)
