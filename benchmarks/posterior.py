"""Compare the reported 68% intervals with those of a long chain of plain emcee on `result.log_posterior`.

    python benchmarks/posterior.py [NAME ...]

The fits are those of moved.py. For each parameter it prints how far the worse end lies from the chain's, as a share of
the chain's interval: with 400 bands, and without any. Each chain is kept in out/chains; remove it to run it again.
"""

import sys
import warnings
from pathlib import Path

import emcee
import numpy as np
from loky import ProcessPoolExecutor
from moved import ROOT, mock_tables, requests

import qpfit
from qpfit.numerics.processes import ONE_THREAD

FITS = (
    "table-halo", "stars-halo-sampled", "table-curvature", "table-given-prior", "table-background",
    "degenerate-profiles", "black-hole-limit", "stars-curvature",
)  # fmt: skip
WALKERS, STEPS_PER_COORDINATE = 40, 250
CHAINS = ROOT / "out" / "chains"


def chain_of(name: str, result: qpfit.FitResult) -> dict[str, np.ndarray]:
    """Return the draws of each parameter, and how many independent ones they are worth."""
    if not (path := CHAINS / f"{name}.npz").exists():
        target, rng = result.log_posterior, np.random.default_rng(0)
        (low, high), size = target.bounds, len(target.names)
        middle = target.best + 0.002 * ((low + high) / 2 - target.best)  # off any bound
        start = middle + 0.001 * np.minimum(high - low, 10) * rng.uniform(-1, 1, (WALKERS, size))
        moves = [(emcee.moves.DEMove(), 0.4), (emcee.moves.DEMove(gamma0=0.2), 0.4), (emcee.moves.StretchMove(), 0.2)]
        sampler = emcee.EnsembleSampler(WALKERS, size, target, moves=moves)
        sampler.run_mcmc(
            emcee.State(start, random_state=np.random.RandomState(0).get_state()), STEPS_PER_COORDINATE * size
        )
        kept = {"discard": sampler.iteration // 3}
        draws = list(map(target.values, sampler.get_chain(thin=10, flat=True, **kept)))
        effective = WALKERS * len(sampler.get_chain(**kept)) / sampler.get_autocorr_time(tol=0, **kept).max()
        CHAINS.mkdir(parents=True, exist_ok=True)
        np.savez(path, effective=effective, **{key: [draw[key] for draw in draws] for key in draws[0]})
    return dict(np.load(path))


def compare(name: str) -> str:
    warnings.simplefilter("ignore", qpfit.FitWarning)
    source, options = requests(mock_tables())[name]
    if name.startswith("stars"):
        source = [qpfit.read_stars(part) if isinstance(part, Path) else part for part in source]
    results = [qpfit.fit(source, progress=False, **options | {"bands": bands}) for bands in (400, 0)]
    chain = chain_of(name, results[0])
    methods = [result.as_dict()["interval_method"] for result in results]
    lines = [f"{name}: a chain worth {chain.pop('effective'):.0f}; {'; '.join(methods)}"]
    for key, draws in chain.items():
        ends = np.percentile(draws, (15.865, 84.135))
        found = np.array([(result.estimates[key].low, result.estimates[key].high) for result in results])
        if key.endswith(("mass", "scale", "r_a", "alpha")):
            ends, found = np.log(ends), np.log(found)
        off = np.abs(found - ends).max(axis=1) / np.ptp(ends)
        lines.append(f"  {key:18} {off[0]:.2f} with bands, {off[1]:.2f} without")
    return "\n".join(lines)


if __name__ == "__main__":
    with ProcessPoolExecutor(2, env=ONE_THREAD) as pool:
        for text in pool.map(compare, sys.argv[1:] or FITS):
            print(text, flush=True)
