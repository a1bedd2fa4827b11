import numpy as np
import oracles
import pytest
from codes import headline
from oracles import hernquist_density, hernquist_df, relative_error, velocity_moments
from scipy.integrate import quad
from scipy.special import dawsn, gammainc

import qpfit
from qpfit import Anisotropy, FitWarning, InputError, profiles

pytestmark = pytest.mark.filterwarnings("ignore:The radial orbits are unstable")

E = np.linspace(0.01, 0.99, 50)
LAWS = [
    profiles.Plummer(),
    profiles.Hernquist(),
    profiles.Veltmann(lam=0.5),
    profiles.Dehnen(gamma=0),
    profiles.Jaffe(),
    profiles.Isochrone(),
    profiles.NFW(),
    profiles.NFW(truncation=20),
    profiles.AlphaBetaGamma(alpha=2, beta=5, gamma=0.5),
    profiles.Einasto(),
    profiles.DehnenMcLaughlin(),
    profiles.Sersic(n=4),
    profiles.King(),
]
ANISOTROPIES = [Anisotropy(-0.3, 0.5, 2, 0.6), Anisotropy(0, -1, 1, 0.8), Anisotropy(-0.5), Anisotropy(0, 1, 5)]


def errors_by_brute_force(law, anisotropy, step=0.15):
    """Of ρ and of β, at the ends and the middle of the range that holds 0.01% to 99% of the mass."""
    result, mass = qpfit.fit(law, anisotropy), law._mass_curve
    assert result.ok and result.weights.min() >= 0
    radii = [0.01, 1, 100] if mass.total == np.inf else [mass.radius_enclosing(f) for f in (1e-4, 0.3, 0.99)]
    orders, floor = [(0, 0), (1, 0), (0, 1)], result.model._core.well.floor
    rho, radial, tangential = np.array([velocity_moments(result.model, r, orders, step, floor) for r in radii]).T
    return relative_error(rho, law.density(radii)), np.abs(1 - tangential / radial / 2 - anisotropy.beta(radii)).max()


@pytest.mark.parametrize("anisotropy", ANISOTROPIES, ids=["rising", "falling", "constant", "OM"])
@pytest.mark.parametrize("law", LAWS, ids=str)
def test_f_returns_the_target(law, anisotropy):
    assert max(errors_by_brute_force(law, anisotropy)) < 1e-4


@pytest.mark.parametrize("solver", ["auto", "osqp", "clarabel"])
@pytest.mark.parametrize("basis", ["auto", "analytic"])
def test_the_analytic_hernquist_model_is_recovered(basis, solver):
    result = qpfit.fit(hernquist_density, Anisotropy(0, 0.5, 1, 0.5), basis=basis, solver=solver)
    L = np.array([[0.001], [0.1], [2]])
    assert relative_error(result.model.df(E, L), qpfit.analytic.hernquist(0, 0.5).df(E, L)) < 2e-6
    if basis == "analytic":
        assert result.model.components == [{"p": 3, "q": -1, "s": 1, "weight": pytest.approx(1 / (2 * np.pi))}]


def closed_forms():
    """F from a plain function with default settings, beside its closed form."""

    def df(anisotropy, L):
        return qpfit.fit(hernquist_density, anisotropy).model.df(E, L)

    yield "Hernquist, isotropic", (df(None, 0), hernquist_df(E))
    yield "Hernquist, Osipkov-Merritt", (df(Anisotropy(0, 1, 1.5), 0.1), hernquist_df(E, 0.1, 1.5))
    yield "Hernquist, 0 to 1/2", (df(Anisotropy(0, 0.5, 1, 0.5), 0.1), qpfit.analytic.hernquist(0, 0.5).df(E, 0.1))
    for beta in (0.5, 0.25, -0.5, -1, -2):
        yield f"Hernquist, beta = {beta}", (df(Anisotropy(beta), 0.1), oracles.hernquist_constant_df(E, 0.1, beta))

    e = np.geomspace(0.05, 10, 40)
    plus = [np.exp(x**2) * np.sqrt(np.pi) / 2 * gammainc(0.5, x**2) for x in (np.sqrt(e), np.sqrt(2 * e))]
    jaffe = (dawsn(np.sqrt(2 * e)) - np.sqrt(2) * (dawsn(np.sqrt(e)) + plus[0]) + plus[1]) / (2 * np.pi**3)
    yield "Jaffe", (qpfit.fit(lambda r: 1 / (4 * np.pi * r**2 * (1 + r) ** 2)).model.df(e, 0), jaffe)

    e = E / 2
    bracket = 27 - 66 * e + 320 * e**2 - 240 * e**3 + 64 * e**4
    bracket += 3 * (16 * e**2 + 28 * e - 9) * np.arcsin(np.sqrt(e)) / np.sqrt(e * (1 - e))
    isochrone = np.sqrt(e) * bracket / (np.sqrt(2) * (2 * np.pi) ** 3 * (2 * (1 - e)) ** 4)
    yield "the isochrone", (qpfit.fit(profiles.Isochrone().density).model.df(e, 0), isochrone)

    king = profiles.King(w0=6)
    model, variance = qpfit.fit(king.density).model, 4 * np.pi * king.density(0) / 9
    lowered = king.density(0) * np.expm1(6 * E) / (2 * np.pi * variance) ** 1.5 / (np.exp(6) * gammainc(2.5, 6))
    yield "King", (model.df(model.psi(0) - 6 * variance * (1 - E), 0), lowered)


def test_closed_forms():
    for name, pair in closed_forms():
        assert relative_error(*pair) < (2e-6 if "Hernquist" in name else 1e-4), name


def test_beyond_an_edge():
    model = qpfit.fit(profiles.King(w0=6)).model
    assert model.density(18.1) == model.surface_density(20) == 0 and model.psi(30) == pytest.approx(1 / 30)


DEHNEN_MCLAUGHLIN = [(0, 0), (0, 0.5), (0, 1), (-0.5, 0.3), (0.3, 0.7), (0.2, -0.5), (0.6, 0.6)]


@pytest.mark.parametrize(("beta0", "beta_inf"), DEHNEN_MCLAUGHLIN)
def test_dehnen_mclaughlin_dispersion(beta0, beta_inf):
    eta, r = (4 - 2 * beta0) / 9, np.geomspace(1e-3, 1e3, 40)
    model = qpfit.fit(profiles.DehnenMcLaughlin(beta0=beta0), Anisotropy(beta0, beta_inf, 1, eta / 2)).model
    assert relative_error(model.sigma_r(r) ** 2, (r**eta / (1 + r**eta)) ** 4 / (r * (4 + eta - 2 * beta_inf))) < 1e-5


CRITICAL_RADII = [
    (profiles.Plummer(), 0, 0.750),
    (profiles.Dehnen(gamma=0), 0, 0.445),
    (hernquist_density, 0, 0.202),
    (profiles.Dehnen(gamma=1.5), 0, 0.102),
    (profiles.Jaffe(), 0, 0.022),
    (profiles.Hernquist(), -1, 0.363),
    (profiles.Hernquist(), 0.25, 0.194),
]


@pytest.mark.parametrize(("law", "beta0", "expected"), CRITICAL_RADII)
def test_critical_radii(law, beta0, expected):
    assert qpfit.critical_radius(law, beta0) == pytest.approx(expected, abs=5e-4)


def test_critical_radius_when_all_or_none_work():
    assert qpfit.critical_radius(profiles.Hernquist(), 0, 0.3) == 0
    with pytest.raises(InputError, match="slope-anisotropy"):
        qpfit.critical_radius(profiles.Plummer(), 0.5)


@pytest.mark.parametrize("weights", ["nonnegative", "signed"])
@pytest.mark.parametrize(
    ("law", "anisotropy", "options", "cause", "advice"),
    [
        (profiles.Plummer(), Anisotropy(0.5), {}, "slope_anisotropy_limit", r"at r = .*separable.*work: isotropic"),
        (profiles.Hernquist(), Anisotropy(0, 1, 0.15), {}, "negative_df", r"r_a = 0\.20"),
        (profiles.Hernquist(), Anisotropy(0, 1, 0.2), {}, "negative_df", r"r_a = 0\.20"),
        (
            profiles.Plummer(),
            None,
            {"external": profiles.PointMass(0.01)},
            "negative_df_at_point_mass",
            r"beta = -0\.5",
        ),
        (lambda r: np.where(r < 5, hernquist_density(r), 0), None, {}, "abrupt_end", None),
    ],
)
def test_impossible_requests(law, anisotropy, options, cause, advice, weights):
    with pytest.warns(FitWarning, match=advice):
        result = qpfit.fit(law, anisotropy, weights=weights, **options)
    assert not result.ok and "F >= 0" in result.positivity
    assert headline(result) == ["closest_to_law", "impossible", cause]
    assert result.model.df(result.model.psi(np.geomspace(1e-3, 4, 2000)), 1e-6).min() >= 0


def test_the_papers_components_miss_what_signed_weights_and_splines_reach():
    with pytest.warns(FitWarning, match='use basis="spline"'):
        assert not qpfit.fit(profiles.Hernquist(), Anisotropy(0, 1, 2), basis="analytic").ok
    signed = qpfit.fit(profiles.Hernquist(), Anisotropy(0, 1, 2), basis="analytic", weights="signed")
    assert signed.ok and signed.weights.min() < 0
    published = sum(c["weight"] * qpfit.Component(c["p"], c["q"], c["s"]).f(0.5) for c in signed.model.components)
    assert published * signed.anisotropy.g(1) == pytest.approx(hernquist_density(1), rel=1e-6)


def test_falling_beta_that_needs_the_plane():
    with pytest.warns(FitWarning, match='use weights="signed"'):
        qpfit.fit(profiles.Hernquist(), Anisotropy(0.5, -1))
    result = qpfit.fit(profiles.Hernquist(), Anisotropy(0.5, -1), weights="signed")
    assert result.ok and "L <= L_circ" in result.positivity


def jeans_errors():
    """Stars, a halo and a black hole in one potential, against the Jeans integral."""
    stars, halo, hole = profiles.Hernquist(1, 1), profiles.NFW(20, 10, truncation=200), profiles.PointMass(0.002)
    for own, other, anisotropy in ((stars, halo, Anisotropy(-0.3, 0.5, 1, 0.7)), (halo, stars, Anisotropy(0, 0.4, 10))):
        result = qpfit.fit(own, anisotropy, external=[other, hole])
        assert result.ok

        def weight(t, own=own, anisotropy=anisotropy):
            r = np.exp(t)
            return own.density(r) / anisotropy.g(r) * (stars.enclosed_mass(r) + halo.enclosed_mass(r) + 0.002) / r

        for r in (1e-4, 0.02, 1, 100):
            pressure = anisotropy.g(r) * quad(weight, np.log(r), 16, epsabs=0, limit=200)[0]
            yield abs(result.model.moment(1, 0, r) / pressure - 1)


def test_a_composite_system_satisfies_the_jeans_equation():
    assert max(jeans_errors()) < 1e-5


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"basis": "splines"}, "basis must be"),
        ({"anisotropy": [0.5]}, "anisotropy must be"),
        ({"anisotropy": "fit"}, "table of data"),
        ({"self_gravity": False}, "external"),
        ({"basis": "analytic", "external": profiles.PointMass()}, "finite depth"),
        ({"r_range": (5, 1)}, "r_min must be below"),
    ],
)
def test_bad_requests(options, cause):
    with pytest.raises(InputError, match=cause):
        qpfit.fit(profiles.Hernquist(), **options)


@pytest.mark.parametrize(
    "law, delta, published",
    [(profiles.Hernquist(), 0.5, (3, -1, 1, 1 / (2 * np.pi))), (profiles.Plummer(), 1, (4, 0, 1, 3 / (4 * np.pi)))],
)
def test_the_paper_s_published_weights_are_found(law, delta, published):
    (found,) = qpfit.fit(law, qpfit.Anisotropy(0, 0.5, 1, delta), basis="analytic").model.components
    assert tuple(found.values()) == pytest.approx(published, rel=1e-9)


@pytest.mark.filterwarnings("ignore::qpfit.FitWarning")
@pytest.mark.parametrize(
    "law, anisotropy, possible",
    [
        (profiles.NFW(), Anisotropy(-0.78, 0.85, 1.8), True),
        (profiles.NFW(), Anisotropy(-0.78, 0.89, 1.8), False),
        (profiles.NFW(), Anisotropy(-1.15, 0.712, 1.15), False),
        (lambda r: 1 / r / (1 + r) ** 1.312, Anisotropy(-1.021, 0.9948, 1.4, 0.5074), False),
    ],
)
def test_f_stays_integrable_where_the_potential_steepens_beyond_the_fit(law, anisotropy, possible):
    """NFW's ρ/g falls as ψ^(3 − 2β∞), which allows h ≥ 0 only if that power exceeds ½ − β₀."""
    result = qpfit.fit(law, anisotropy)
    assert result.ok == possible
    particles = result.model.sample(40_000, rng=1, r_range=(9.9, 10.1))
    v_r = np.sum(particles.positions * particles.velocities, axis=1) / 10
    assert v_r.std() == pytest.approx(result.model.sigma_r(10), rel=0.02)
