"""A fitted model."""

import html
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from cofield._typing import Seed
from cofield.inference._record import FIELD_VARIABLES
from cofield.inference._run import Run, Settings
from cofield.model import _criteria, _derived, _predict
from cofield.model._model import count_of
from cofield.model._posterior import Posterior, label_draws
from cofield.model._prediction import Prediction
from cofield.model._summary import summarise

if TYPE_CHECKING:
    from cofield.model._model import Model


class Fit:
    """Posterior draws, and all that follows from them. `Model.sample` and `load` make one.

    Attributes:
        posterior: An xarray dataset with dimensions (chain, draw, ...): "beta", each estimated parameter,
            and "field".
        sample_stats: For each draw, the log-density, the share of moves accepted, and counts of the
            factorisations tried and of those that were not positive definite.
    """

    def __init__(
        self, model: "Model", posterior: xr.Dataset, sample_stats: xr.Dataset, settings: Settings
    ) -> None:
        self.model, self.sample_stats, self._settings = model, sample_stats, settings
        self.posterior = Posterior(posterior.data_vars, posterior.coords)
        self._run: Run | None = None

    @staticmethod
    def _from_run(model: "Model", run: Run) -> "Fit":
        fit = Fit(model, *label_draws(model, *run.result(), run.settings.field_thin), run.settings)
        fit._run, space = run, model._problem.parameters
        medians = {name: np.median(fit.posterior[name].values, axis=(0, 1)) for name in space.estimated}
        space.theta(space.from_named(medians)).field._review()
        return fit

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_run": None}

    @property
    def datatree(self) -> xr.DataTree:
        """The fit in ArviZ's schema. A field thinned apart from the parameters is the group "posterior_field"."""
        posterior = xr.Dataset(
            self.posterior.data_vars, self.posterior.coords, {"inference_library": "cofield"}
        )
        observed = xr.Dataset(
            {"y": (("row", "outcome"), self.model._table.y)}, {"outcome": self.model.outcomes}
        )
        groups = {"posterior": posterior, "sample_stats": self.sample_stats, "observed_data": observed}
        if "field_draw" in posterior.dims:
            fields = posterior[[name for name in FIELD_VARIABLES if name in posterior]]
            groups["posterior"] = posterior.drop_dims(["field_draw", "location"], errors="ignore")
            groups["posterior_field"] = fields.rename(field_draw="draw")
        return xr.DataTree.from_dict(groups)

    def extend(self, draws: int = 1000, progress: bool = True, executor: Any = None) -> "Fit":
        """A fit with `draws` more in each chain: the same as one longer run. This one is not changed.

        A fit that was saved or pickled has lost its chains' states, so fresh chains are warmed up and appended.
        """
        have, more = self.posterior.sizes["draw"], count_of(draws, "draws")
        if self._run is None:
            return self._appended(more, progress, executor)
        run = self._run.with_goal(max(have + more, *map(self._run.kept, range(self._settings.chains))))
        run.goal = have + more
        run.finish(executor, progress)
        return Fit._from_run(self.model, run)

    def _appended(self, draws: int, progress: bool, executor: Any) -> "Fit":
        old, settings = self.posterior, self._settings
        options = {"warmup": settings.warmup, "thin": settings.thin, "field_thin": settings.field_thin}
        seed = np.random.default_rng([settings.entropy or 0, old.sizes["draw"]])
        new = self.model.sample(draws, old.sizes["chain"], seed, progress, executor, **options)

        def joined(first: xr.Dataset, second: xr.Dataset) -> xr.Dataset:
            along = {
                dim: second[dim].values + old.sizes["draw"]
                for dim in ("draw", "field_draw")
                if dim in second.dims
            }
            second = second.assign_coords({**along, "chain": first["chain"].values})
            return xr.Dataset(
                {name: xr.concat([first[name], second[name]], first[name].dims[1]) for name in first}
            )

        return Fit(
            self.model, joined(old, new.posterior), joined(self.sample_stats, new.sample_stats), settings
        )

    def summary(self, names: str | Sequence[str] | None = None, probability: float = 0.95) -> pd.DataFrame:
        """Means, quantiles, bulk and tail effective sample sizes and R-hat; warns if they show a problem.

        Args:
            names: Variables of `posterior`, or "correlation", "effective_range", "variance_contribution".
                By default the parameters, without the field.
        """
        if names is None:
            white = {block.path for block in self.model._problem.parameters.blocks if block.coordinates.white}
            estimated = self.model._problem.parameters.estimated
            names = [
                "beta",
                *(name for name, variable in estimated.items() if not white & {*variable.paths()}),
            ]
        derived = "correlation", "effective_range", "variance_contribution"
        variables = {
            name: getattr(self, name)()
            if name in derived and name not in self.posterior
            else self.posterior[name]
            for name in ([names] if isinstance(names, str) else names)
        }
        return summarise(variables, probability)

    def correlation(self) -> xr.DataArray:
        """Draws of Σᵢⱼ / √(Σᵢᵢ Σⱼⱼ), the correlations between the field's components."""
        return _derived.labelled(self, _derived.as_correlations(_derived.mixing(self)))

    def effective_range(self) -> xr.DataArray:
        """Draws of the distance at which each component's correlation with itself falls to 0.05."""
        return _derived.effective_range(self)

    def variance_contribution(self) -> xr.DataArray:
        """Draws of x̄ₗ² Tₗₗ: each varying coefficient's share of the variance, at its covariate's mean."""
        return _derived.variance_contributions(self)

    def regression(self) -> xr.Dataset:
        """Draws of the regression of the second outcome on the first, y₂ | y₁ ~ N(β₀ + β₁ y₁, σ²).

        With intercepts μ: β₁ = T₁₂ / T₁₁, β₀ = μ₂ − β₁ μ₁ and σ² = T₂₂ − T₁₂² / T₁₁.
        """
        return _derived.regression(self)

    def predict(
        self,
        new_data: Any = None,
        kind: str = "response",
        *,
        probability: float = 0.95,
        threshold: float | None = None,
        combine: Mapping[str, Any] | None = None,
        given: str | Sequence[str] | None = None,
        draws: int | None = None,
        joint: bool = False,
        seed: Seed = None,
        executor: Any = None,
    ) -> Prediction:
        """The posterior of a quantity at each row of `new_data`, by default the fitted data.

        Rows are taken in tiles, so memory does not grow with their number.

        Args:
            kind: "response", a new observation; "mean", its expectation, free of noise; "risk", the inverse
                link of η without the offset; "linear", η; "field", w; "coefficients", the varying β + w;
                "covariance" or "correlation", between the field's components.
            probability: That of the central interval.
            threshold: Also gives the probability of exceeding this value.
            combine: Linear combinations to report instead, as {name: weights}, with the weights in a list or
                by column: `{"margin": {"income": 1, "price": -1}}`.
            given: Gaussian outcomes whose values in `new_data` are conditioned on too.
            draws: Use only about this many of the posterior's draws.
            joint: Keep the draws, which are then joint across rows, in `Prediction.draws`.
            seed: By default the fit's own, so that a prediction is repeatable.
            executor: Runs the tiles, as it runs chains in `Model.sample`.
        """
        request = _predict.Request(kind, probability, threshold, combine, joint)
        return _predict.predict(self, new_data, request, given, draws, seed, executor)

    def fitted(self, **options: Any) -> Prediction:
        """E[y | η] for each row of the data. It takes `predict`'s options."""
        return self.predict(kind="mean", **options)

    def relative_risk(self, threshold: float | None = 1.0, **options: Any) -> Prediction:
        """exp(xᵀβ + w), and the probability that it exceeds `threshold`, labelled by area id.

        Areas without data follow the data's rows; they are NaN if the formula needs covariates.
        """
        if not any(family.log_link for family in self.model._design.families):
            raise ValueError('a relative risk needs counts; for other families use fit.predict(kind="risk")')
        return self.predict(_predict.EVERY_AREA, "risk", threshold=threshold, **options)

    def criteria(self, new_data: Any = None, k: float = 1.0, loo: bool = True) -> pd.Series:
        """Criteria for comparing models; smaller is better. The likelihood is conditional on the field.

        "DIC", "WAIC" and "LOO" (PSIS) are on the deviance scale, with effective numbers of parameters "p_DIC",
        "p_WAIC" and "p_LOO"; "pareto_k" is the largest of LOO's diagnostics. Gelfand and Ghosh's are
        G = Σ (y − E[y_new])², P = Σ var(y_new) and D = G + k P.

        On held-out `new_data` there are G, P, D, "deviance" = −2 Σ log p(y | fitted data), and the "coverage" of
        95% predictive intervals.
        """
        return _criteria.criteria(self, new_data, k, loo)

    def __repr__(self) -> str:
        sizes = self.posterior.sizes
        rejected = int(self.sample_stats["not_positive_definite"].sum())
        lines = [
            f"Fit of {'; '.join(self.model.formulas)}",
            f"{sizes['chain']} chains of {sizes['draw']:,} draws",
        ]
        lines[-1] += f", with {rejected:,} proposals rejected as not positive definite" * (rejected > 0)
        return "\n".join([*lines, f"posterior: {', '.join(map(str, self.posterior.data_vars))}"])

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"
