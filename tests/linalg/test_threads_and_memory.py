"""Threads, forks, pickles and the limits of memory."""

import copy
import os
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp

import cofield as cf
from matrix_cases import assert_close, check_factor, dense, from_edges, laplacian, planar, random_graph

LARGE = {
    "planar": lambda rng: planar(12_000, rng),
    "heavy fill": lambda rng: random_graph(2500, 8, rng),
    "forest": lambda rng: sp.block_diag([planar(40, rng)] * 900, format="csc"),
    "path": lambda rng: from_edges(60_000, range(59_999), range(1, 60_000), rng),
    "dense": lambda rng: dense(733, rng),
}


@pytest.fixture(autouse=True)
def restore_threads():
    count = cf.linalg.get_threads()
    yield
    cf.set_threads(count)


def answers(F):
    selected = F.selected_inverse()
    return (
        F.logdet(),
        F.sample(rng=1),
        F.sample(30, rng=1),
        selected.data if sp.issparse(selected) else selected,
    )


def assert_identical(these, those):
    for this, that in zip(these, those, strict=True):
        np.testing.assert_array_equal(this, that)


@pytest.mark.parametrize("kind", LARGE)
def test_results_do_not_depend_on_the_number_of_threads(kind, rng):
    Q = LARGE[kind](rng)
    cf.set_threads(1)
    F = cf.cholesky(Q, reuse=True)
    expected = answers(F)
    # The diagonal of Q Q⁻¹ needs Q⁻¹ only on the pattern.
    assert_close(np.ravel((F.selected_inverse() * Q).sum(axis=0)), np.ones(Q.shape[0]))
    for count in 2, 5:
        cf.set_threads(count)
        F.refactor(Q)
        assert_identical(answers(F), expected)
    assert_identical(answers(cf.cholesky(Q, reuse=True)), expected)


def test_the_failing_row_does_not_depend_on_the_number_of_threads(rng):
    Q, rows = laplacian(12_000, rng) - 0.3 * sp.eye_array(12_000), set()
    for count in 1, 2, 5:
        cf.set_threads(count)
        with pytest.raises(cf.NotPositiveDefiniteError) as caught:
            cf.cholesky(Q)
        rows.add(caught.value.index)
    assert len(rows) == 1


def test_python_threads_share_a_factor(rng):
    Q, b = planar(12_000, rng), rng.standard_normal(12_000)
    F = cf.cholesky(Q)
    tasks = [lambda: F.solve(b), F.variances, lambda: F.refactor(Q), lambda: F.copy().logdet()]
    expected = [task() for task in tasks]
    with ThreadPoolExecutor(4) as pool:
        assert_identical(pool.map(lambda task: task(), tasks * 8), expected * 8)


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy, lambda F: pickle.loads(pickle.dumps(F))])
@pytest.mark.parametrize(
    "form",
    [sp.csc_array, np.asarray, lambda Q: cf.Kronecker(sp.csc_array(Q)), lambda Q: cf.Kronecker(Q, shift=0)],
)
def test_copies_and_pickles_are_exact_and_independent(form, duplicate, rng):
    Q = planar(150, rng).toarray()
    F = cf.cholesky(form(Q), reuse=True)
    twin = duplicate(F)
    assert_identical(answers(twin), answers(F))
    twin.refactor(form(2 * Q))
    check_factor(twin, 2 * Q, rng)
    check_factor(F, Q, rng)


def test_the_error_pickles():
    assert pickle.loads(pickle.dumps(cf.NotPositiveDefiniteError(4))).index == 4


def test_bad_thread_counts():
    for count, error in (0, ValueError), (-1, ValueError), (1.5, TypeError):
        with pytest.raises(error):
            cf.set_threads(count)


def run(script):
    preamble = "import os, numpy as np, scipy.sparse as sp, cofield as cf\n"
    return subprocess.run(
        [sys.executable, "-c", preamble + script], capture_output=True, text=True, timeout=60
    )


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_use_then_fork_then_use():
    result = run("""
import signal
cf.set_threads(2)
Q = np.eye(600) + 1
F = cf.cholesky(Q)
if os.fork() == 0:
    signal.alarm(30)
    F.refactor(2 * Q)
    print(F.logdet() - 600 * np.log(2), flush=True)
    os._exit(0)
os.wait()
print(cf.logdet(Q))
""")
    assert [float(line) for line in result.stdout.split()] == pytest.approx([np.log(601)] * 2)


@pytest.mark.skipif(sys.platform != "linux", reason="needs an enforced limit on address space")
def test_a_failed_allocation_is_a_memory_error():
    result = run("""
import resource
cf.set_threads(1)
n = 16_000
W = sp.coo_array((np.ones(8 * n), np.random.default_rng(0).integers(n, size=(2, 8 * n))), shape=(n, n))
Q = W + W.T + 99 * sp.eye_array(n)
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 100_000_000,) * 2)
cf.cholesky(Q)
""")
    assert "MemoryError: the factorisation needs at least" in result.stderr


@pytest.mark.skipif(sys.platform != "linux", reason="needs /proc/meminfo")
def test_a_factor_beyond_memory_is_refused_after_analysis():
    # With its hub first, a star fills in completely.
    n = 3_000_000
    starts = np.r_[0, np.full(n, n)].astype(np.int32)
    with pytest.raises(MemoryError, match="36000"):
        cf._core.Factor.analyse(starts, np.arange(n, dtype=np.int32), "lower", np.arange(n, dtype=np.uint32))


@pytest.mark.long
@pytest.mark.skipif(not os.environ.get("COFIELD_HUGE"), reason="needs 20 GB of memory; set COFIELD_HUGE")
def test_a_factor_with_more_than_two_to_the_31_entries(rng):
    import resource

    # A band of this width, in its own order, fills in completely; merged columns add half as much again.
    n, width = 3_000_000, 500
    Q = sp.diags_array([-1.0, -1.0, 4.5], offsets=[-width, -1, 0], shape=(n, n), format="csc")
    F = cf.linalg._native.SparseFactor(Q, "lower", np.arange(n, dtype=np.uint32))
    assert resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 > 8 * 2**31 + 8e8
    x = rng.standard_normal(n)
    assert_close(F.solve(Q @ x + sp.tril(Q, -1).T @ x), x)
