"""The methods of a fit that check it, and that prepare it for a report."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cofield._typing import Array, AxesArray, AxesLike, Seed
from cofield.kriging import Variogram
from cofield.model._prediction import Prediction
from cofield.model.compiled._compiled import CompiledModel
from cofield.model.compiled._draws import Draws
from cofield.model.design._frame import column
from cofield.model.design._specification import ColumnNames
from cofield.model.predict._predict import predict
from cofield.model.predict._request import Request
from cofield.model.results._effects import effect_rows
from cofield.model.results._predictive_checks import predictive_check, replicates
from cofield.model.results._residual_pattern import moran_of, variogram_of
from cofield.model.results._residuals import residuals
from cofield.space import Graph

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Checks(ABC):
    """What a `Fit` and an `Estimate` both offer. A seed that is left out is the fit's own."""

    @abstractmethod
    def _draws(self, most: int | None = None, seed: Seed = None) -> Draws: ...

    @property
    @abstractmethod
    def _fitted_model(self) -> CompiledModel: ...

    def residuals(self, seed: Seed = None, kind: str = "quantile") -> pd.DataFrame:
        """A residual for each row of the data and each response, or NaN where that is missing.

        Args:
            kind: "quantile" is Φ⁻¹(F(y)), randomised within any jump of the distribution function F, at one
                draw from the posterior. If the model is right these are independent standard normals, for
                any family. "pearson", "deviance" and "response" are the usual ones, about the posterior mean.
        """
        draws = self._draws(1000, seed)
        return residuals(draws, kind, np.random.default_rng([draws.entropy, 6]))

    def residual_moran(
        self,
        graph: Graph | None = None,
        location: Hashable = None,
        *,
        by: Hashable = None,
        kind: str = "quantile",
        seed: Seed = None,
    ) -> pd.DataFrame:
        """`morans_i` of the residuals. A small p-value means that spatial pattern is left in them.

        Args:
            graph, location: The graph and the column of area ids; by default those of the model's field.
            by: A column, such as the year, for each of whose values there is a separate test.
        """
        return moran_of(self._fitted_model, self.residuals(seed, kind), graph, location, by)

    def residual_variogram(
        self, location: ColumnNames = None, *, kind: str = "quantile", seed: Seed = None, **options: Any
    ) -> Variogram:
        """`variogram` of the residuals, whose options it takes. It is flat at 1 if no pattern is left.

        Args:
            location: The columns of coordinates; by default those of the model's field.
        """
        return variogram_of(self._fitted_model, self.residuals(seed, kind), location, options)

    def plot_residuals(
        self, seed: Seed = None, *, ax: AxesLike | None = None, **style: Any
    ) -> Axes | AxesArray:
        """A QQ plot of the quantile residuals of each response, with a 95% band. Returns the axes."""
        from cofield.model.plots._checks import plot_quantiles

        return plot_quantiles(self.residuals(seed), ax, style)

    def predictive_check(
        self,
        statistics: Mapping[str, Callable[[Array], float]] | None = None,
        *,
        probability: float = 0.95,
        draws: int = 1000,
        seed: Seed = None,
    ) -> pd.DataFrame:
        """Statistics of each response, beside those of data sets drawn from the fit.

        The p-value is the share of those that give a larger value, so one near 0 or 1 is a poor fit.

        Args:
            statistics: Functions of the values, by name. By default the mean, sd, extremes and zeros.
        """
        return predictive_check(self._draws(draws, seed), statistics, probability)

    def plot_predictive_check(
        self, seed: Seed = None, *, ax: AxesLike | None = None, **style: Any
    ) -> Axes | AxesArray:
        """Each response's distribution, over those of 50 data sets drawn from the fit. Returns the axes."""
        from cofield.model.plots._checks import plot_replicates

        return plot_replicates(replicates(self._draws(50, seed)), ax, style)

    def effect(
        self,
        covariate: Hashable,
        values: ArrayLike | None = None,
        *,
        at: Mapping[Hashable, object] | None = None,
        kind: str = "risk",
        probability: float = 0.95,
        threshold: float | None = None,
        joint: bool = False,
    ) -> Prediction:
        """How the prediction changes with one covariate, through its coefficients and smooths.

        Fields and groups are at zero. `probability`, `threshold` and `joint` are as in `predict`.

        Args:
            values: Those of the covariate; by default 100 across its range, or each of its levels.
            at: Values for other covariates, which are otherwise at their medians or commonest levels.
            kind: "risk", the mean without any offset; "mean"; or "linear", η.
        """
        frame, smooths = effect_rows(self._fitted_model, covariate, values, at or {}, kind)
        request = Request(kind, probability, threshold, joint=joint, terms=smooths)
        return predict(Prediction, self._draws(), frame, request)

    def plot_effect(
        self,
        covariate: Hashable,
        values: ArrayLike | None = None,
        *,
        at: Mapping[Hashable, object] | None = None,
        kind: str = "risk",
        probability: float = 0.95,
        ax: AxesLike | None = None,
        **style: Any,
    ) -> Axes | AxesArray:
        """Draws `effect` as a median with its band, in a panel for each response. Returns the axes."""
        from cofield.model.plots._curves import plot_effect

        found = self.effect(covariate, values, at=at, kind=kind, probability=probability)
        return plot_effect(found, column(self._fitted_model.spec.data, covariate, "the effect"), ax, style)
