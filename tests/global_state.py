"""A picture of all that a library could change in its user's process, and each kind of public call."""

import gc
import logging
import multiprocessing
import os
import pickle
import random
import signal
import sys
import threading
import warnings
from pathlib import Path

import matplotlib
import numpy as np
import psutil
from astropy import units as u
from matplotlib import pyplot
from mocks import noisy_halo, write_csv
from threadpoolctl import threadpool_info

import qpfit

DATA = Path(__file__).parents[1] / "data"


def picture():
    return {
        "filters": list(warnings.filters),
        "showing warnings": (warnings.showwarning, warnings.formatwarning, warnings._showwarnmsg_impl),
        "BLAS": {found["filepath"]: found["num_threads"] for found in threadpool_info()},
        "environment": dict(os.environ),
        "random": (random.getstate(), pickle.dumps(np.random.get_state())),
        "NumPy": (np.geterr(), np.get_printoptions()),
        "Matplotlib": (matplotlib.get_backend(), dict(matplotlib.rcParams), pyplot.get_fignums()),
        "signals": {number: signal.getsignal(number) for number in signal.valid_signals()},
        "signal mask": signal.pthread_sigmask(signal.SIG_BLOCK, []),
        "start method": multiprocessing.get_start_method(allow_none=True),
        "threads": threading.enumerate(),
        "workers": [child for child in psutil.Process().children() if "popen_loky" in " ".join(child.cmdline())],
        "interpreter": (os.getcwd(), list(sys.path), sys.stdout, sys.stderr, sys.excepthook, gc.get_threshold()),
        "logging": (logging.root.level, list(logging.root.handlers)),
    }


def differences(before):
    return [name for name, now in picture().items() if now != before[name]]


def public_calls():
    """Yields the name of each after making it."""
    law = qpfit.fit(qpfit.profiles.Hernquist(1e9 * u.Msun, 2 * u.kpc), qpfit.Anisotropy(0, 0.4, 1 * u.kpc, 0.6))
    yield "a law"
    qpfit.fit(lambda r: np.exp(-r) / r, solver="clarabel")
    qpfit.critical_radius(qpfit.profiles.Plummer())
    yield "a function, CVXPY and critical_radius"
    table = qpfit.fit(write_csv(Path("halo.csv"), noisy_halo()), bands=20)
    yield "a table with refits"
    table.band("sigma_r", 1.0), table.profiles([1.0]), table.posterior, table.summary(), table._repr_html_()
    table.save("out"), qpfit.load("out").save("model.json"), pickle.loads(pickle.dumps(table.model))
    yield "the result and its files"
    library = qpfit.Library(qpfit.profiles.Plummer())
    library.matrix("pressure_los", 1.0), library.model(np.ones(len(library))), qpfit.load_fit("out").summary()
    qpfit.analytic.hernquist(0, 0.9).growth_rate()
    yield "a library, a reopened result and a growth rate"
    pyplot.close(law.plot()), pyplot.close(table.plot("beta").figure)
    yield "plots"
    model, speed = law.model, 10 * u.km / u.s
    model.losvd(speed, 1 * u.kpc), model.df(np.linspace(1, 20, 50_000) * speed**2, speed * u.kpc), model.profiles()
    particles = model.sample(3000, rng=1)
    yield "the model"
    for name in ("a.hdf5", "a.ecsv", "a.npy", "a.gadget", "a.tipsy"):
        particles.write(name), qpfit.profile_particles(name)
    qpfit.write_initial_conditions("b.hdf5", [(model, 100, "dark")], rng=1)
    yield "snapshots"
    qpfit.fit(particles, "free")
    yield "a free fit"
    stars = [qpfit.read_stars(DATA / f"mock_dwarf_{name}.csv") for name in ("photometry", "velocities")]
    dwarf = qpfit.fit(stars, distance=80 * u.kpc, mass_scale="fit", bands=10)
    qpfit.Likelihood(stars[1], distance=80 * u.kpc)(dwarf.model), dwarf.posterior, dwarf.summary()
    yield "stars with a posterior"
    qpfit.read_table(DATA / "collapse_halo.ecsv"), qpfit.read_tables(DATA / "mock_nfw_halo.csv")
    yield "the readers"
    qpfit.fit_many([noisy_halo()], "batch")
    yield "a batch"
