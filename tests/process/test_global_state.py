import threading
import warnings

import pytest
from scripts import run_script

from qpfit.thread_safety import ignoring_warnings

# These add filters of their own when anybody imports them.
IMPORTS = "import astropy.table, astropy.coordinates, scipy.optimize, scipy.special, scipy.stats, cvxpy\n"


@pytest.mark.slow
def test_no_public_call_changes_anything_or_forks(tmp_path):
    """Nor does another library swap the warning filters, unless qpfit's other threads are kept out."""
    code = """
import os, sys, traceback, warnings
import matplotlib, qpfit.numerics.processes
from global_state import differences, picture, public_calls
from qpfit import thread_safety
from threadpoolctl import threadpool_limits

def watched(self, enter=warnings.catch_warnings.__enter__):
    stack = [frame.filename for frame in traceback.extract_stack()]
    is_ours = any(name.startswith(qpfit.__path__[0]) for name in stack) and not any("importlib" in n for n in stack)
    if is_ours and not thread_safety._lock._is_owned():
        print("unguarded:", [frame for frame in traceback.extract_stack() if qpfit.__path__[0] in frame.filename][-1])
    return enter(self)

warnings.catch_warnings.__enter__ = watched
os.register_at_fork(before=lambda: print("forked"))
del os.environ["KMP_DUPLICATE_LIB_OK"]
qpfit.numerics.processes.STARTING_SECONDS = 0.01
matplotlib.rcParams["font.size"] = 17
# CVXPY loads a BLAS of its own when anybody first solves with it.
cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(cvxpy.Variable(2) - 1))).solve("CLARABEL")
threadpool_limits(3)
before = picture()
for name in public_calls():
    for changed in differences(before):
        print(name, "changed", changed)
print("finished")
"""
    assert run_script(IMPORTS + code, tmp_path, 400, QPFIT_NUM_THREADS="2") == "finished\n"


@pytest.mark.slow
def test_fits_in_threads_change_nothing_and_agree_with_fits_alone(tmp_path):
    code = """
import sys, warnings
from concurrent.futures import ThreadPoolExecutor
import qpfit
from global_state import DATA, differences, picture
from qpfit.model.model import to_text
from threadpoolctl import threadpool_limits

def fit(k):
    result = qpfit.fit(DATA / ("mock_nfw_halo.csv", "collapse_halo.ecsv")[k % 2], qpfit.Anisotropy(-0.02 * k))
    if k < 2:
        result.save(f"out{k}")
    return to_text(result.model), result.as_dict(), k < 2 and open(f"out{k}/fit.png", "rb").read()

shown = []
warnings.simplefilter("always", qpfit.FitWarning)
warnings.showwarning = lambda message, *_: shown.append(str(message))
threadpool_limits(4)
sys.setswitchinterval(1e-4)
before = picture()
with ThreadPoolExecutor(2) as pool:
    together = list(pool.map(fit, range(24)))
assert not differences(before), differences(before)
shown_together, shown[:] = sorted(shown), []
assert together == list(map(fit, range(24)))
assert shown_together == sorted(shown) and len(shown) > 24
print("finished")
"""
    assert run_script(IMPORTS + code, tmp_path) == "finished\n"


def test_only_one_thread_is_silenced():
    with pytest.warns(UserWarning) as raised, ignoring_warnings():
        warnings.warn("here", stacklevel=1)
        (other := threading.Thread(target=warnings.warn, args=("there",))).start()
        other.join()
    assert [str(warning.message) for warning in raised] == ["there"]


def test_work_inside_the_users_own_pool(tmp_path):
    code = """
        import multiprocessing
        import qpfit, qpfit.numerics.processes
        from mocks import noisy_halo

        def work(name):
            qpfit.numerics.processes.STARTING_SECONDS = 0.01
            refits = qpfit.fit(noisy_halo(), bands=10).refits
            return qpfit.fit_many([noisy_halo(), {"radius": [1]}], name)["status"].tolist(), len(refits)

        if __name__ == "__main__":
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                print(*pool.map(work, ["out"]))
    """
    assert run_script(code, tmp_path, QPFIT_NUM_THREADS="2") == "(['ok', 'failed'], 10)\n"
