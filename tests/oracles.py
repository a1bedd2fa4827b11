"""Independent answers: the paper's series, closed forms, and brute-force integrals of F."""

import warnings

import mpmath as mp
import numpy as np


def paper_series(p, q, s, beta0, beta_inf, delta, r_a, E, L):
    """The paper's double series for a component's F, at 60 digits."""
    with mp.workdps(60):
        p, q, s, beta0, beta_inf, delta, r_a, E, L = map(mp.mpf, (p, q, s, beta0, beta_inf, delta, r_a, E, L))
        y, order = L**2 / (2 * r_a**2 * E), (beta0 - beta_inf) / delta
        first, step = (beta0, -delta) if y < 1 else (beta_inf, delta)
        count = int(150 / abs(delta * mp.log(y))) + 20
        poles = [first + k * step for k in range(count)]
        terms = [mp.binomial(order, k) * y**-pole * mp.rgamma(1 - pole) for k, pole in enumerate(poles)]
        total, j = mp.mpf(0), 0
        while True:
            power = p + j * s
            inner = mp.fsum(term * mp.rgamma(power - 0.5 + pole) for term, pole in zip(terms, poles, strict=True))
            term = (-1) ** j * mp.binomial(q, j) * mp.gamma(1 + power) * E ** (power - 1.5) * inner
            total += term
            j += 1
            if q == 0 or (j > 5 and abs(term) < 1e-13 * abs(total)):
                return float(total / (2 * mp.pi) ** 1.5)


def _tanh_sinh(step):
    k = step * np.arange(-(count := int(2.6 / step)), count + 1)  # the rest has a weight below 1e-9
    angle = np.pi * np.sinh(k)
    x, rest = 1 / (1 + np.exp(-angle)), 1 / (1 + np.exp(angle))
    return x, step * np.pi * np.cosh(k) * x * rest


def velocity_moments(model, r, orders, step=0.12, floor=0.0):
    """μ_{2n,2m}(r) for each (n, m), by integrating F over velocities. `floor` is ψ at the model's edge.

    The step is halved for an F that is no integral over a kernel: that is far cheaper, and less smooth.
    """
    is_integral = any(hasattr(part, "anisotropy") and part.setting.kernel.spread for part in model._core.parts)
    x, w = _tanh_sinh(step if is_integral else step / 2)
    r_a = np.array(
        sorted({part.anisotropy.r_a if hasattr(part, "anisotropy") else r / 4 for part in model._core.parts})
    )
    psi = float(model.psi(r))
    escape = np.sqrt(2 * (psi - floor))
    # Angles from the radial direction, in the logarithm beyond the narrow cone that radial models fill at large r.
    cone = min(r_a[0] / r, 0.8)
    wide = cone * (np.pi / 2 / cone) ** x
    angle, angle_weight = np.append(cone * x, wide), np.append(cone * w, wide * w * np.log(np.pi / 2 / cone))
    sin, cos = np.sin(angle)[:, None], np.cos(angle)[:, None]
    # Split the speeds where L² = 2 r_a² E, at which F has an edge or a kink for δ = 1.
    kinks = escape / np.sqrt(1 + (r * sin / r_a) ** 2)
    edges = np.hstack([0 * sin, kinks, escape + 0 * sin])[..., None]
    speed = (edges[:, :-1] + np.diff(edges, axis=1) * x).reshape(len(sin), -1)
    weight = (np.diff(edges, axis=1) * w).reshape(len(sin), -1) * angle_weight[:, None] * 4 * np.pi * speed**2 * sin
    mass = model.df(psi - speed**2 / 2, r * speed * sin, exact=True) * weight
    return np.array([np.sum(mass * (speed * cos) ** (2 * n) * (speed * sin) ** (2 * m)) for n, m in orders])


def hernquist_density(r):
    return 1 / (2 * np.pi * r * (1 + r) ** 3)


def plummer_density(r):
    return 3 / (4 * np.pi) * (1 + r**2) ** -2.5


def hernquist_df(E, L=0.0, r_a=np.inf):
    """Isotropic or Osipkov–Merritt (Hernquist 1990)."""
    Q = E - L**2 / (2 * r_a**2)
    q = np.sqrt(Q)
    isotropic = (3 * np.arcsin(q) + q * np.sqrt(1 - Q) * (1 - 2 * Q) * (8 * Q**2 - 8 * Q - 3)) / (1 - Q) ** 2.5
    return (isotropic + 8 * q * (1 - 2 * Q) / r_a**2) / (8 * np.sqrt(2) * np.pi**3)


def hernquist_constant_df(E, L, beta):
    """Constant β (Baes & Dejonghe 2002)."""
    norm = 2**beta / (2 * mp.pi) ** 2.5 * mp.gamma(5 - 2 * beta) / (mp.gamma(1 - beta) * mp.gamma(3.5 - beta))
    series = [float(norm * mp.hyp2f1(5 - 2 * beta, 1 - 2 * beta, 3.5 - beta, e)) for e in E]
    return L ** (-2 * beta) * E ** (2.5 - beta) * np.array(series)


def plummer_df(E):
    return 24 * np.sqrt(2) / (7 * np.pi**3) * E**3.5


def veltmann_sigma_r(lam, beta0, beta_inf, r):
    with mp.workdps(40):
        lam, beta0, beta_inf = mp.mpf(lam), mp.mpf(beta0), mp.mpf(beta_inf)
        x = mp.mpf(r) ** lam
        a, b = 1 + 2 * (2 - beta_inf) / lam, 2 - 2 * (1 - beta0) / lam
        incomplete = (1 + x) ** -a / a * mp.hyp2f1(a, 1 - b, a + 1, 1 / (1 + x))
        factor = x ** (-1 + 2 * (1 - beta0) / lam) * (1 + x) ** (2 + (1 - 2 * (beta_inf - beta0)) / lam) / lam
        return float(mp.sqrt(factor * incomplete))


def relative_error(value, expected):
    return np.max(np.abs(np.asarray(value) / expected - 1))


def misplaced_mass(model, points, r_range):
    """Half the summed difference of the shares in 8 × 5 equally filled cells of E and L/L_circ, from public calls."""
    grid = model.psi(np.geomspace(1e-3, 300, 600))
    circular = model.circular_angular_momentum(grid)

    def orbits(x, v):
        r = np.linalg.norm(x, axis=1)
        inside = (r > r_range[0]) & (r < r_range[1])
        E = (model.psi(r) - np.sum(v**2, axis=1) / 2)[inside]
        return E, np.linalg.norm(np.cross(x, v), axis=1)[inside] / np.interp(-E, -grid, circular)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the sharp cut
        drawn = model.sample(300_000, rng=1, r_range=r_range)
    seen, expected = orbits(points[:, :3], points[:, 3:]), orbits(drawn.positions, drawn.velocities)
    energies, total = np.quantile(seen[0], np.arange(1, 8) / 8), 0.0
    for row in range(8):
        own, other = (c[energies.searchsorted(E) == row] for E, c in (seen, expected))
        edges = np.quantile(own, np.arange(1, 5) / 5)
        own, other = (np.bincount(edges.searchsorted(c), minlength=5) for c in (own, other))
        total += np.abs(own / len(seen[0]) - other / len(expected[0])).sum()
    return total / 2


def pair_force(d, kernel, length):
    """Of a unit mass; the spline's is the polynomial that the codes use."""
    if kernel == "plummer":
        return d / (d**2 + length**2) ** 1.5
    q = d / (h := 2.8 * length)
    inner = 32 / 3 * q - 192 / 5 * q**3 + 32 * q**4
    middle = 64 / 3 * q - 48 * q**2 + 192 / 5 * q**3 - 32 / 3 * q**4 - 1 / (15 * q**2)
    return (inner * (q < 0.5) + middle * ((q >= 0.5) & (q < 1)) + (q >= 1) / q**2) / h**2
