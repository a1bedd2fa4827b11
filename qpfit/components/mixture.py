"""Compiled loops for the integral ∫ μ(u) h(E − uℓ) du."""

from math import exp, expm1, inf, log, log1p, sqrt

from qpfit.numerics.arrays import Array
from qpfit.numerics.compiled import evaluate, inline, jit
from qpfit.numerics.curves import Packed

FLAT = 1e-7  # h is linear, to rounding, over this fraction of the distance to either end of the well
LAST_ZETA = 30.0  # below Q/E = e⁻³⁰ the kernel is constant, to rounding
NEGLIGIBLE = 1e-12  # the integral stops when what is left is about this share of it


@inline
def _z(height: float, depth: float) -> float:
    """Return the energy coordinate z: ln(height/depth), or ln(height) in a well with no bottom."""
    return log(height / depth) if depth < inf else log(height)


@jit
def _h(height: float, depth: float, log_factor: float, t_of_z: Packed, envelope: Packed, shape: Packed) -> float:
    """Return the energy function times exp(log_factor) at one energy, from its packed curves."""
    t = evaluate(t_of_z, _z(height, depth))
    return exp(evaluate(envelope, t) + log_factor) * evaluate(shape, t)


@jit
def _at(curve: Packed, x: float) -> float:
    return evaluate(curve, x)


@jit
def add_spread(
    height: Array,
    depth: Array,
    log_ell: Array,
    log_factor: Array,
    t_of_z: Packed,
    envelope: Packed,
    shape: Packed,
    h_below: Packed,
    joints: Array,
    density: Packed,
    below: Packed,
    moment: Packed,
    width: float,
    end: float,
    widest: float,
    nodes: Array,
    weights: Array,
    out: Array,
) -> None:
    """Add to `out` each orbit's integral over the continuous part of the kernel, times exp(log_factor).

    It marches over ζ = ln((E − Q)/Q) in Gauss panels that end on h's joints and close in on u = 1.
    """
    for i in range(len(out)):
        e, d, factor = height[i], depth[i], log_factor[i]
        if not (0 < e < inf and d > 0 and log_ell[i] < inf):
            continue
        w_top = log(e) - log_ell[i]  # ln u at Q = 0
        last = min(end - w_top - log(-expm1(end - w_top)), LAST_ZETA) if end < w_top else LAST_ZETA
        zeta = min(log(FLAT * min(1.0, d / e)), last)

        # All of the kernel below the first panel acts at its centroid.
        w = min(w_top + zeta - log1p(exp(zeta)), end)
        log_mass = _at(below, w)
        gap = min(exp(_at(moment, w) - log_mass + log_ell[i]), e * exp(zeta))
        total = _h(e - gap, d + gap, factor + log_mass, t_of_z, envelope, shape)
        size = abs(total)

        joint = 0
        while zeta < last:
            share = 1 / (1 + exp(zeta))  # Q/E
            w = w_top + zeta + log(share)
            z = _z(e * share, d + e * share * exp(zeta))
            if zeta > 1 and exp(_at(h_below, _at(t_of_z, z)) + _at(density, w) + factor) < NEGLIGIBLE * size * e:
                break
            stop = min(zeta + min(widest, (0.5 if w < 0 else 1.0) * sqrt(w * w + width * width) / share), last)
            while joints[joint] > -inf:
                # E − Q and Q at the joint, up to a common factor.
                odds = exp(joints[joint])
                ratio = (e - odds * d) / (odds * (e + d)) if d < inf else (e - odds) / odds
                if ratio > 0 and log(ratio) > zeta + 1e-9:
                    stop = min(stop, log(ratio))
                    break
                joint += 1
            panel = 0.0
            for k in range(len(nodes)):
                node = zeta + (stop - zeta) * nodes[k]
                odds = exp(node)
                share = 1 / (1 + odds)
                t = evaluate(t_of_z, _z(e * share, d + e * share * odds))
                log_kernel = evaluate(density, w_top - log1p(1 / odds))
                panel += weights[k] * share * exp(evaluate(envelope, t) + log_kernel + factor) * evaluate(shape, t)
            total += panel * (stop - zeta)
            size += abs(panel) * (stop - zeta)
            zeta = stop
        if zeta >= LAST_ZETA:
            t = _at(t_of_z, _z(e * exp(-zeta), d + e))
            rest = exp(_at(h_below, t) + _at(density, w_top) + factor) / e
            total += rest if _at(shape, t) >= 0 else -rest
        out[i] += total
