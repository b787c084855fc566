"""The cost of Colorado's Model 3, in SciPy Cholesky factorisations of a 968 × 968 matrix.

The target is 1,000 effective draws of each of the ten parameters, tuning included, within the time of 15,000.
Both sides run on one thread. examples/colorado.py has the model, and says where the data are published.
"""

import argparse
import sys
import time
from pathlib import Path

from arviz_stats.base import array_stats
from threadpoolctl import threadpool_limits

import cofield as cf
from measuring import scipy_cholesky_seconds

# First on the path, so that the example is found rather than this file.
sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))
import colorado

WANTED, ALLOWED, SIZE = 1000, 15_000, 968


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="?", type=Path, default=Path("../shared/data"), help="holds colorado/")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--effective", type=int, default=WANTED, help="fewer, to try the script out")
    options = parser.parse_args()

    wanted = options.effective
    cf.set_threads(1)
    with threadpool_limits(1):
        unit, start = scipy_cholesky_seconds(SIZE), time.process_time()
        # One chain runs in this process, where its time is counted.
        fit = colorado.build(options.data, 3).sample(2 * wanted, chains=1, seed=options.seed, progress=False)
        while True:
            sizes = {name: float(array_stats.ess(draws)) for name, draws in colorado.parameters(fit).items()}
            if min(sizes.values()) >= wanted:
                break
            fit = fit.extend(wanted // 4 + 1, progress=False)
        seconds = time.process_time() - start

    print(*(f"{name:18} {size:6.0f} effective draws" for name, size in sizes.items()), sep="\n")
    print(f"{fit.posterior.sizes['draw']:,} draws in {seconds:.1f} s; a factorisation in {1e3 * unit:.1f} ms")
    print(f"{seconds / unit:,.0f} factorisations' time; {WANTED:,} effective draws may take {ALLOWED:,}")
    return int(seconds / unit > ALLOWED)


if __name__ == "__main__":
    sys.exit(main())
