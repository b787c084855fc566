"""Co-kriging on a line, after section 3.2 of Cressie and Zammit-Mangion (2015).

The second variable is a shifted local average of the first, plus a field of its own. It is measured
everywhere, and the first only on the right half. Co-kriging recovers the first on the left half too.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import cofield as cf

NOISE = 0.25
CELLS = np.linspace(-0.995, 0.995, 200)
LEFT = CELLS < 0

FIRST = cf.Process(cf.Matern(decay=25.0, nu=1.5), variance=1.0)
FIELD = cf.Conditional(
    [FIRST, cf.Process(cf.Matern(decay=75.0, nu=1.5), variance=0.2)],
    {(1, 0): cf.Bisquare(amplitude=5.0, radius=0.3, shift=-0.3)},
    mesh=cf.Mesh.grid(CELLS, weights=np.full(200, 0.01)),
)


def measure(truth, rng):
    data = truth + rng.normal(0, np.sqrt(NOISE), truth.shape)
    data[LEFT, 0] = np.nan
    return data


def predict(data):
    """Simple kriging of the first variable from itself, and co-kriging from both."""
    kriged = cf.cokrige(FIRST, CELLS, data[:, :1], CELLS, mean=0, noise=NOISE)
    cokriged = cf.cokrige(FIELD, CELLS, data, CELLS, mean=0, noise=NOISE)
    return {"kriging": kriged, "co-kriging": cokriged}


def draw(truth, data, predictions):
    layout = [["matrix", "data"], ["matrix", "first"]]
    figure, axes = plt.subplot_mosaic(layout, figsize=(11, 4.8), layout="constrained")
    by_variable = FIELD.covariance(CELLS).reshape(200, 2, 200, 2).transpose(1, 0, 3, 2).reshape(400, 400)
    figure.colorbar(axes["matrix"].imshow(by_variable, cmap="Greys"))
    names = {"ticks": [100, 300], "labels": ["first", "second"]}
    axes["matrix"].set_xticks(**names)
    axes["matrix"].set_yticks(**names)
    axes["matrix"].set_title("Joint covariance")
    axes["data"].plot(CELLS, data, ".", label=["first", "second"])
    axes["data"].set_title("Measurements")
    axes["first"].plot(CELLS, truth[:, 0], "k", linewidth=1, label="truth")
    for (name, prediction), color in zip(predictions.items(), ["C3", "C2"], strict=True):
        axes["first"].plot(CELLS, prediction.mean[:, 0], color, label=name)
    axes["first"].set(title="The first variable", xlabel="s")
    for name in ("data", "first"):
        axes[name].margins(y=0.25)
        axes[name].legend(ncols=3, loc="upper center", frameon=False)
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="no effect: this example is always quick")
    parser.add_argument("--output", type=Path, default=Path("output"), help="the folder for pictures")
    options = parser.parse_args()

    rng = np.random.default_rng(0)
    truth = FIELD.sample(rng=rng, sites=CELLS)
    data = measure(truth, rng)
    predictions = predict(data)
    for name, prediction in predictions.items():
        error = np.mean((prediction.mean - truth[:, :1])[LEFT, 0] ** 2)
        expected = prediction.covariance[LEFT, 0, 0].mean()
        print(f"{name}: mean squared error on the left half {error:.2f}, expected {expected:.2f}")
    options.output.mkdir(parents=True, exist_ok=True)
    draw(truth, data, predictions).savefig(options.output / "conditional_1d.png", dpi=120)


if __name__ == "__main__":
    main()
