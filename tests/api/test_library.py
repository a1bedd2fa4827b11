import pickle
import warnings

import numpy as np
import oracles
import pytest
from astropy import units as u
from scipy.optimize import nnls

import qpfit
from qpfit import Anisotropy, InputError, Library, profiles

pytestmark = pytest.mark.filterwarnings("ignore::qpfit.FitWarning")
R = np.geomspace(0.03, 15, 7)


def answers(model, r):
    E, surface = model.psi(r), model.surface_density(r)
    L = 0.4 * model.circular_angular_momentum(E)
    return [
        (("density", r), model.density(r)),
        *((("moment", n, m, r), model.moment(n, m, r)) for n, m in ((1, 0), (0, 1), (1, 1))),
        (("enclosed_mass", r), model.enclosed_mass(r)),
        (("surface_density", r), surface),
        *(((f"pressure_{to}", r), surface * getattr(model, f"sigma_{to}")(r) ** 2) for to in ("los", "pmr", "pmt")),
        (("fourth_moment_los", r), surface * model.sigma_los(r) ** 4 * model.kurtosis_los(r)),
        (("df", E, L), model.df(E, L)),
        (("energy_distribution", E[3:4]), model.energy_distribution(E[3:4])),
    ]


def assert_linear(library, weights, model, r):
    for arguments, expected in answers(model, r):
        found = library.matrix(*arguments) @ weights
        assert type(found) is np.ndarray
        assert found == pytest.approx(np.asarray(expected), rel=1e-4, abs=1e-9 * np.abs(found).max()), arguments[0]


@pytest.mark.parametrize(
    ("potential", "anisotropy", "density"),
    [
        (profiles.Hernquist(), Anisotropy(0, 0.5, 1, 0.5), None),
        (profiles.King(w0=7), Anisotropy(0, 1, 20), None),
        ([profiles.NFW(), profiles.PointMass(0.01)], -0.5, profiles.Plummer()),
        (profiles.Plummer(), "free", None),
    ],
)
def test_matrices_give_the_answers_of_a_model_with_spiky_weights(potential, anisotropy, density):
    library, rng = Library(potential, anisotropy, density=density), np.random.default_rng(0)
    weights = rng.random(len(library)) * (rng.random(len(library)) < 0.5)
    assert_linear(library, weights, library.model(weights), R)


FITS = {
    "spline": lambda: qpfit.fit(profiles.Hernquist(1e5 * u.Msun, 1 * u.pc), 0.2),
    "analytic": lambda: qpfit.fit(
        profiles.Dehnen(1e5 * u.Msun, 1 * u.pc, gamma=0.7), basis="analytic", weights="signed"
    ),
    "prescribed": lambda: qpfit.fit(
        profiles.Hernquist(), lambda r: 0.2 * np.exp(-(np.log(r) ** 2) / 2), r_range=(0.1, 10)
    ),
}


@pytest.mark.parametrize("kind", FITS)
def test_a_fit_s_own_library_and_weights_give_its_model(kind):
    result = FITS[kind]()
    r = R if kind == "prescribed" else R * u.pc
    assert_linear(result.library, result.weights, result.model, r)
    E = result.model.psi(r)
    L = 0.3 * result.model.circular_angular_momentum(E)
    again = result.library.model(result.weights)
    assert np.asarray(again.df(E, L)) == pytest.approx(np.asarray(result.model.df(E, L)), rel=1e-12)


def test_a_user_s_own_least_squares_finds_the_closed_form():
    law, r, E = profiles.Hernquist(), np.geomspace(1e-3, 1e3, 200), np.linspace(0.02, 0.98, 25)
    library = Library(law, Anisotropy(0, 1, 1.5))
    weights, _ = nnls(library.matrix("density", r) / law.density(r)[:, None], np.ones(len(r)), maxiter=20_000)
    with pytest.warns(qpfit.FitWarning, match="a few huge weights"):  # beyond the rows
        model = library.model(weights)
    assert model.df(E, 0.1) == pytest.approx(oracles.hernquist_df(E, 0.1, 1.5), rel=1e-4)


@pytest.mark.parametrize("anisotropy", [0, "free"])
@pytest.mark.parametrize(
    "potential", [profiles.King(w0=7), [profiles.Plummer(), profiles.Hernquist(5, 8)], qpfit.analytic.hernquist()]
)
def test_weights_of_one_give_roughly_the_potential_s_density(potential, anisotropy):
    density = sum(part.density(R) for part in (potential if isinstance(potential, list) else [potential]))
    assert Library(potential, anisotropy).matrix("density", R).sum(axis=1) == pytest.approx(density, rel=0.25)


@pytest.mark.parametrize("anisotropy", [0, Anisotropy(0.2, -0.5), "free"])
def test_negative_weights_are_accepted_only_if_f_stays_non_negative(anisotropy, tmp_path):
    library = Library(profiles.Hernquist(), anisotropy)
    weights, E, L = np.ones(len(library)), np.linspace(0.01, 0.99, 50), 0.01
    k = library.matrix("df", 0.5, 0.2).argmax()
    weights[k] = -0.1
    model = library.model(weights)
    assert model.df(E, L).min() > 0 and model.df(0.5, 0.2) == pytest.approx(library.matrix("df", 0.5, 0.2) @ weights)
    model.save(tmp_path / "model.json")
    assert qpfit.load(tmp_path / "model.json").sigma_r(R) == pytest.approx(model.sigma_r(R), rel=1e-9)
    weights[k] = -20
    assert library.matrix("df", 0.5, 0.2) @ weights < 0
    with pytest.raises(InputError, match=rf"F is negative.*weights\[{k}\]"):
        library.model(weights)


def test_weights_that_the_rows_hold_or_that_change_smoothly_raise_no_alarm():
    law, r = profiles.Hernquist(), np.geomspace(1e-6, 1e6, 400)
    library = Library(law)
    for target in (law, profiles.Jaffe()):
        weights, _ = nnls(library.matrix("density", r) / target.density(r)[:, None], np.ones(400), maxiter=20_000)
        with warnings.catch_warnings(action="error"):
            assert library.model(weights).mass == pytest.approx(1, abs=1e-5)


def test_a_tracer_that_makes_up_its_potential_says_what_gravity_would_do():
    result = qpfit.fit(profiles.Plummer(), Anisotropy(0, 1, 0.8))
    with pytest.warns(qpfit.FitWarning, match=r"would be 0\.038"):
        assert result.library.model(result.weights).growth_rate() == 0


def test_its_model_is_a_tracer_that_can_be_sampled():
    library = pickle.loads(pickle.dumps(Library(profiles.NFW(), density=profiles.Plummer(0.01))))
    model = library.model(np.ones(len(library)))
    assert model.psi(R) == pytest.approx(np.log1p(R) / R)
    radii = np.linalg.norm(model.sample(20_000, rng=0).positions, axis=1)
    assert np.median(radii) == pytest.approx(model.half_mass_radius, rel=0.03)


def test_bad_requests_name_their_cause():
    library = Library(profiles.Hernquist())
    for call, cause in [
        (lambda: library.matrix("sigma_los", R), "not linear"),
        (lambda: library.matrix("moment", R), "n, m, r"),
        (lambda: library.matrix("density", [0, 1]), "centre of a cusp"),
        (lambda: library.matrix("density", R * u.kpc), "plain numbers"),
        (lambda: library.model(None), "not solved"),
        (lambda: library.model(np.ones(3)), f"{len(library)} finite numbers"),
        (lambda: library.model(np.zeros(len(library))), "no weight is positive"),
        (lambda: Library(profiles.PointMass(1)), "density="),
        (lambda: Library(profiles.Hernquist(), "fit"), "anisotropy must be"),
    ]:
        with pytest.raises(InputError, match=cause):
            call()
