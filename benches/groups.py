"""The memory of a Gaussian model with 1,000,000 rows and crossed groups of 50,000 and 1,000 levels.

It is the peak, over time, of the proportional set size of the process and its workers together. That counts
the interpreter, the data and the stored draws, and counts once the pages that workers share. It needs Linux.
"""

import os
import subprocess
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd

import cofield as cf
from measuring import report, smallest_ess


def family_gigabytes():
    pids, total = [str(os.getpid())], 0
    for pid in pids:
        with suppress(OSError, IndexError):
            pids += [
                child
                for each in Path(f"/proc/{pid}/task").glob("*/children")
                for child in each.read_text().split()
            ]
            total += int(Path(f"/proc/{pid}/smaps_rollup").read_text().split("Pss:")[1].split()[0])
    return total * 1024 / 1e9


def crossed(method):
    readings, done = [], threading.Event()

    def watch():
        while not done.wait(0.1):
            readings.append(family_gigabytes())

    rng, count = np.random.default_rng(1), 1_000_000
    data = pd.DataFrame(
        {
            "a": rng.integers(50_000, size=count),
            "b": rng.integers(1000, size=count),
            "x": rng.normal(size=count),
        }
    )
    effects = rng.normal(0, 0.7, 50_000)[data.a] + rng.normal(0, 0.4, 1000)[data.b]
    data["y"] = 1 + 2 * data.x + effects + rng.normal(size=count)
    threading.Thread(target=watch, daemon=True).start()
    start, model = time.perf_counter(), cf.Model("y ~ x + (1 | a) + (1 | b)", data)
    if method == "sample":
        fit = model.sample(seed=1, progress=False)
        variance, detail = float(fit.posterior["a.Sigma"].mean()), f", smallest ESS {smallest_ess(fit):,.0f}"
    else:
        variance, detail = model.maximize().parameters["a.Sigma"].item(), ""
    done.set()
    assert abs(variance - 0.49) < 0.015
    print(f"{method}: {time.perf_counter() - start:.0f} s{detail}")
    return report(f"{method}, GB", max(readings), most=2)


if __name__ == "__main__":
    if sys.argv[1:] in (["maximize"], ["sample"]):
        sys.exit(not crossed(sys.argv[1]))
    # Each is a program of its own, as a user's would be: a child of `multiprocessing` has other workers.
    sys.exit(max(subprocess.call([sys.executable, __file__, method]) for method in ("maximize", "sample")))
