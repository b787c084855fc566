"""Jacobians by central differences, with a step for each coordinate."""

import numpy as np


def differences(function, x, steps):
    return np.transpose(
        [(function(x + step) - function(x - step)) / (2 * step.sum()) for step in np.diag(steps)]
    )
