"""Products at the entries of a pattern, against the whole products."""

import numpy as np
import pytest

from cofield._memo import Memo
from cofield.linalg._adjoints import Moments, sampled_product
from cofield.linalg._constrained_factor import ConstrainedFactor
from cofield.linalg._precision import Pattern, Precision

WIDTHS = [0, 1, 7, 8, 16, 45]


@pytest.mark.parametrize("entries", [0, 20, 600])
@pytest.mark.parametrize("width", WIDTHS)
def test_a_sampled_product(width, entries, rng):
    left, right = rng.standard_normal((30, width)), rng.standard_normal((width, 30)).T
    pattern = Pattern(30, *rng.integers(30, size=(2, entries)))
    for other in left, right:
        expected = (left @ other.T)[pattern.rows, pattern.columns]
        np.testing.assert_allclose(sampled_product(left, other, pattern), expected, atol=1e-12)


@pytest.mark.parametrize("width", WIDTHS)
def test_moments_with_signed_columns(width, rng):
    matrix = np.eye(12) + 0.3 * (np.eye(12, k=1) + np.eye(12, k=-1))
    precision = Precision.of(matrix, Memo())
    columns, signs = rng.standard_normal((12, width)), rng.choice([-1.0, 1.0], width)
    moments = Moments(ConstrainedFactor.of(precision)).plus(columns, signs).on(precision.pattern)
    np.testing.assert_allclose(
        moments, (np.linalg.inv(matrix) + (columns * signs) @ columns.T).ravel(), atol=1e-12
    )
