"""A fitted model."""

from __future__ import annotations

import os
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Generic, Literal, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from cofield._convergence import ConvergenceWarning
from cofield._notebook import printable, titled_table
from cofield._slips import warn
from cofield._typing import Array, AxesArray, AxesLike, Seed, TimeLike
from cofield.fields.parameters._access import review_estimates
from cofield.inference.run._run import Run, Settings
from cofield.model._checking import Checks
from cofield.model._has_compiled import HasCompiled
from cofield.model._prediction import Prediction
from cofield.model._term_results import DERIVED, TermResults
from cofield.model.compiled._approximating import ERROR, approximate, doubt_about
from cofield.model.compiled._catalogue import TermNames
from cofield.model.compiled._compiled import CompiledModel
from cofield.model.compiled._draws import Draws
from cofield.model.compiled._sampling import sample
from cofield.model.design._arguments import count_of, entropy_of
from cofield.model.design._frame import as_frame
from cofield.model.design._specification import ColumnNames
from cofield.model.io._saving import save
from cofield.model.predict._areas import by_stratum
from cofield.model.predict._predict import predict
from cofield.model.predict._request import Combinations, Request
from cofield.model.predict._risks import with_reference
from cofield.model.predict._summaries import statistic_named
from cofield.model.predict._totals import Groups, Weights
from cofield.model.results._arviz import as_arviz
from cofield.model.results._criteria import criteria
from cofield.model.results._posterior import Posterior, as_groups, concatenated, label_draws
from cofield.model.results._report import reported
from cofield.model.results._summary import doubts, formatted, summarise
from cofield.model.results._term_values import term_values, with_parts
from cofield.space._outline import Outline

if TYPE_CHECKING:
    from matplotlib.axes import Axes

M = TypeVar("M", bound=HasCompiled)


class Fit(Checks, TermResults, Generic[M]):
    """Posterior draws, and all that follows from them, from `Model.sample`, `Model.approximate` or `load`.

    Attributes:
        posterior: An xarray dataset with dimensions (chain, draw, ...): "beta", each estimated parameter,
            and the terms. A single field is "field"; other terms and the parts of a sum have their names.
        sample_stats: For each draw, the log-density, the share of moves accepted, and counts of the
            factorisations tried and of those that were not positive definite.
    """

    def __init__(self, model: M, posterior: xr.Dataset, sample_stats: xr.Dataset, settings: Settings) -> None:
        self.model, self.sample_stats, self._settings = model, sample_stats, settings
        self._compiled = model._compiled
        self.posterior = Posterior(posterior.data_vars, posterior.coords)
        self._run: Run | None = None

    @staticmethod
    def _from_run(model: M, run: Run) -> Fit[M]:
        fit = Fit._from_draws(model, *run.result(), run.settings)
        fit._run = run
        return fit

    @staticmethod
    def _from_draws(model: M, chains: list[int], draws: dict[str, Array], settings: Settings) -> Fit[M]:
        compiled, space = model._compiled, model._compiled.problem.parameters
        posterior, statistics = label_draws(compiled, chains, draws, settings.field_thin)
        fit = Fit(model, with_parts(compiled, posterior), statistics, settings)
        medians = {name: np.median(posterior[name].values, axis=(0, 1)) for name in space.estimated}
        for field in space.theta(space.from_named(medians)).fields:
            review_estimates(field)
        return fit

    def _draws(self, most: int | None = None, seed: Seed = None) -> Draws:
        entropy = self._settings.entropy if seed is None else entropy_of(seed)
        draws = Draws.of(
            self._compiled, self.posterior, entropy, None if most is None else count_of(most, "draws")
        )
        return replace(draws, approximate=self.approximation_error is not None)

    @property
    def _fitted_model(self) -> CompiledModel:
        return self._compiled

    @property
    def approximation_error(self) -> float | None:
        """For an approximate fit, about how far a median may be out, in posterior sds. Otherwise None."""
        return float(self.sample_stats[ERROR].max()) if ERROR in self.sample_stats else None

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_run": None}

    @property
    def datatree(self) -> xr.DataTree:
        """The fit in ArviZ's schema. A field thinned by `field_thin` is in the group "posterior_field"."""
        return xr.DataTree.from_dict(as_groups(self._compiled, self.posterior, self.sample_stats))

    def to_arviz(self, draws: int | None = 1000) -> Any:
        """The fit with all that ArviZ's `loo`, `compare` and predictive plots need, at about this many draws.

        It is an InferenceData if ArviZ before 1.0 is installed, and otherwise a DataTree. The log-likelihood
        is each response's density given the other responses and the parameters, with the terms integrated
        out. That suits `loo`, and not WAIC. It takes a few factorisations for each draw.
        """
        return as_arviz(self._draws(draws), self.posterior, self.sample_stats, draws)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes one NetCDF file, atomically, which `load`, xarray and ArviZ open.

        It holds the draws, the priors, and the data's index, geometry and the columns that the model reads.
        """
        save(path, self._compiled, self.posterior, self.sample_stats, self._settings)

    def extend(self, draws: int = 1000, progress: bool = True, executor: Executor | None = None) -> Fit[M]:
        """A fit with `draws` more in each chain, as if they had not stopped. This one is not changed.

        A saved or pickled fit has lost its chains' states, so fresh chains are warmed up and appended.
        """
        have, more = self.posterior.sizes["draw"], count_of(draws, "draws")
        if self._run is None:
            return self._appended(more, progress, executor)
        run = self._run.with_goal(have + more)
        run.finish(executor, progress)
        return Fit._from_run(self.model, run)

    def _appended(self, draws: int, progress: bool, executor: Executor | None) -> Fit[M]:
        old, settings = self.posterior, self._settings
        options = {key: getattr(settings, key) for key in ("warmup", "thin", "field_thin")}
        seed = np.random.default_rng([settings.entropy or 0, old.sizes["draw"]])
        if self.approximation_error is None:
            run = sample(self._compiled, draws, old.sizes["chain"], seed, progress, executor, **options)[1]
            new = Fit._from_run(self.model, run)
        else:
            new = Fit._from_draws(
                self.model, [0], *approximate(self._compiled, draws, seed, progress, settings.field_thin)
            )

        return Fit(
            self.model,
            concatenated(old, new.posterior),
            concatenated(self.sample_stats, new.sample_stats),
            settings,
        )

    def summary(self, names: str | Sequence[str] | None = None, probability: float = 0.95) -> pd.DataFrame:
        """Means, quantiles, bulk and tail effective sample sizes and R-hat; warns if they show a problem.

        An approximate fit has no chain, and so has only the means, sds and quantiles.

        Args:
            names: Variables of `posterior`, terms, or "correlation", "marginal_correlation",
                "effective_range", "variance_contribution", "dependence", each of which may follow a term's
                name and a dot. By default the parameters, without the terms.
        """
        return self._summarise(self._variables(names), probability)

    def report(self, probability: float = 0.95) -> pd.DataFrame:
        """`summary` in the units that people report, with each row named by its term.

        Variances, precisions and covariance matrices become standard deviations and correlations. A Matérn
        decay κ becomes the range √(8ν) / κ, at which the correlation is about 0.13, as in INLA and sdmTMB.
        """
        return self._summarise(reported(self._compiled, self.posterior), probability)

    def _summarise(self, variables: dict[str, xr.DataArray], probability: float) -> pd.DataFrame:
        table, doubt = self._table_and_doubt(variables, probability)
        if doubt:
            warn(doubt, ConvergenceWarning)
        return table if self.approximation_error is None else table.rename_axis(columns="approximate")

    def _table_and_doubt(
        self, variables: dict[str, xr.DataArray], probability: float = 0.95
    ) -> tuple[pd.DataFrame, str]:
        table = summarise(variables, probability, from_chains=(error := self.approximation_error) is None)
        return table, doubts(table, self.posterior.sizes["chain"]) if error is None else doubt_about(error)

    def _variables(self, names: str | Sequence[str] | None) -> dict[str, xr.DataArray]:
        space = self._compiled.problem.parameters
        if names is None:
            names = ["beta", *space.summarised]

        def variable(name: str) -> xr.DataArray:
            if name in self._compiled.catalogue.pieces and name not in space.variables:
                return self.term(name)
            try:
                return self.posterior[name]
            except KeyError:
                term, _, method = name.rpartition(".")
                if method in DERIVED:
                    return getattr(self, method)(term or None)
            known = ", ".join([*map(str, self.posterior.data_vars), *DERIVED])
            raise ValueError(f"the fit has no draws of {name!r}; choose from {known}")

        return {name: variable(name) for name in ([names] if isinstance(names, str) else names)}

    def predict(
        self,
        new_data: object = None,
        kind: str = "response",
        *,
        terms: TermNames = None,
        probability: float = 0.95,
        threshold: float | None = None,
        combine: Combinations | None = None,
        total: Weights = None,
        average: Weights = None,
        by: ColumnNames = None,
        given: str | Sequence[str] | None = None,
        draws: int | None = None,
        joint: bool = False,
        seed: Seed = None,
        executor: Executor | None = None,
    ) -> Prediction:
        """The posterior of a quantity at each row of `new_data`, by default the fitted data.

        Rows are taken in tiles, so memory does not grow with their number.

        Args:
            kind: "response", a new observation; "mean", its expectation, free of noise; "risk", the inverse
                link of η without the offset; "linear", η; "field", w; "coefficients", the varying β + w;
                "covariance" or "correlation", between the field's components; "hidden", each row's own
                response, which is drawn within its interval where it is censored.
            terms: Count only these terms or parts of sums, which then need only their own columns. With
                `terms=[]` there is the fixed part alone, also for the kind "field".
            probability: That of the central interval.
            threshold: Also gives the probability of exceeding this value.
            combine: Linear combinations to report instead, as {name: weights}, with the weights in a list or
                by column: `{"margin": {"income": 1, "price": -1}}`.
            total: A column of weights, such as each cell's area, or one number. The result is then the sum of
                weight × quantity over the rows, with its own interval and its draws.
            average: The same for a weighted mean.
            by: Columns whose values group the rows, for a total or average of each group.
            given: Gaussian outcomes whose values in `new_data` are conditioned on too.
            draws: Use only about this many of the posterior's draws.
            joint: Keep the draws, which are then joint across rows, in `Prediction.draws`.
            seed: By default the fit's own, so that a prediction is repeatable.
            executor: Runs the tiles, as it runs chains in `Model.sample`. Joint draws do not use it.
        """
        request = Request(kind, probability, threshold, combine, joint, terms)
        frame = self._compiled.spec.data if new_data is None else as_frame(new_data)
        return predict(
            Prediction,
            self._draws(draws, seed),
            frame,
            request,
            given,
            executor,
            new_data is not None,
            Groups.of(frame, total, average, by),
        )

    def fitted(self, **options: Any) -> Prediction:
        """E[y | η] for each row of the data. It takes `predict`'s options."""
        return self.predict(kind="mean", **options)

    def relative_risk(self, threshold: float | Literal["auto"] | None = "auto", **options: Any) -> Prediction:
        """exp(xᵀβ + w), and the probability that it exceeds `threshold`, labelled by area id.

        It is a relative risk if the offset holds expected counts, whose total is near that of the cases.
        Otherwise it is a rate per unit of the exposure, and is called one. By default `threshold` is 1 for a
        relative risk, and the overall rate Σ y / Σ exp(offset) for a rate.

        Where an area has a row for each stratum, the covariates that tell those apart label the rows too.
        Areas without data follow the data's rows; they are NaN if the formula needs covariates.
        """
        if not any(family.log_link for family in self._compiled.design.families):
            raise ValueError('a relative risk needs counts; for other families use fit.predict(kind="risk")')
        asked = {
            key: options.pop(key) for key in ("probability", "combine", "joint", "terms") if key in options
        }
        draws = self._draws(options.pop("draws", None), options.pop("seed", None))
        if isinstance(threshold, str) and threshold == "auto":
            request = with_reference(self._compiled, Request("risk", **asked))
        else:
            request = Request("risk", threshold=threshold, **asked)
        at = partial(predict, Prediction, draws, request=request, complete=False, **options)
        return by_stratum(at, self._compiled, request.terms)

    def criteria(self, new_data: object = None, k: float = 1.0, loo: bool = True) -> pd.Series:
        """Criteria for comparing models; smaller is better. The likelihood is conditional on the field.

        "DIC", "WAIC" and "LOO" (PSIS) are on the deviance scale, with effective numbers of parameters
        "p_DIC", "p_WAIC" and "p_LOO"; "pareto_k" is the largest of LOO's diagnostics. Gelfand and Ghosh's
        are G = Σ (y − E[y_new])², P = Σ var(y_new) and D = G + k P.

        Where importance sampling is unreliable, as when each row has its own value of a field, LOO is worked
        out again with the terms integrated out.

        On held-out `new_data` there are G, P, D, "deviance" = −2 Σ log p(y | fitted data), the "coverage" of
        95% predictive intervals, and the mean "CRPS" and "log_score", which is −log p(y | fitted data).
        """
        return criteria(self._draws(), new_data, k, loo)

    def plot_map(
        self,
        kind: str | None = None,
        statistic: str = "mean",
        *,
        terms: TermNames = None,
        by: Literal["term"] | None = None,
        columns: str | Sequence[str] | None = None,
        geometry: Outline | None = None,
        new_data: object = None,
        time: TimeLike | Sequence[TimeLike] | None = None,
        threshold: float | None = None,
        draws: int | None = None,
        resolution: int | None = None,
        ax: AxesLike | None = None,
        **style: Any,
    ) -> Axes | AxesArray:
        """Maps a posterior statistic, and returns the axes: one, or an array with one for each panel.

        Args:
            kind: As in `predict`. By default the varying coefficients; the relative risks or rates of counts
                on areas; the mean, if it needs no covariates that the map lacks; and otherwise the field.
            statistic: "mean", "sd" (or "uncertainty"), "lower", "median", "upper" or "exceedance".
            terms: The terms or parts whose sum is drawn, by default as a field. One that has no areas or
                sites is drawn as a curve, or as a dot for each level, with its interval.
            by: "term" gives each term a panel of its own, on one colour scale.
            columns: The outcomes or coefficients to draw; by default all.
            geometry: The areas' shapes, if neither the graph nor the data has them: a GeoDataFrame with the
                model's id column, or shapes indexed by id. Over sites, the region that the surface fills and
                is clipped to: shapes, or a table of an outline's corners.
            new_data: The rows to predict at. By default every area, or a grid around the sites.
            time: The time to draw, or a list for a panel of each on one colour scale; by default the last.
            threshold: For exceedance. By default that of `relative_risk`, and 0 for fields and coefficients.
            draws: Use only about this many draws; by default all, or 200 on a grid.
            resolution: Draw a grid of cells, with this many along its longer side, and not a smooth surface.
            ax: Axes to draw on, one for each panel. They run through the times, the terms, and the columns.
            style: Passed to Matplotlib, such as `cmap`, `norm`, `vmin` and `vmax`.
        """
        from cofield.model.plots._choice import axis_name, choose_maps, unmapped_piece
        from cofield.model.plots._curves import plot_term
        from cofield.model.plots._maps import View, plot_maps

        statistic, compiled = statistic_named(statistic), self._compiled
        if (
            new_data is None
            and not by
            and kind in (None, "field")
            and (piece := unmapped_piece(compiled, terms))
        ):
            values = term_values(compiled, self.posterior, self._settings.entropy, piece)
            axis, approximate = axis_name(compiled, piece), self.approximation_error is not None
            return plot_term(values, axis, statistic, threshold or 0.0, approximate, columns, ax, style)
        maps = choose_maps(
            compiled, kind, terms, by, new_data, time, threshold, resolution, columns, geometry
        )
        views: list[View] = []
        for before, each in zip([None, *maps], maps, strict=False):
            # New data that have their own times are predicted once for all the panels.
            if not (before and before.frame is each.frame and before.request == each.request):
                used = self._draws(draws or each.draws)
                prediction = predict(
                    Prediction, used, each.frame, each.request, complete=new_data is not None
                )
            views.append((prediction, each.time))
        if resolution is not None:
            style = {"shading": "nearest"} | style
        return plot_maps(views, statistic, columns, geometry, ax, style)

    def plot_trace(
        self, names: str | Sequence[str] | None = None, *, ax: AxesLike | None = None, **style: Any
    ) -> Axes | AxesArray:
        """Each chain's draws in order, with a panel for each row of `summary(names)`. Returns the axes."""
        from cofield.model.plots._checks import plot_traces

        return plot_traces(self._variables(names), ax, style)

    def _heading(self) -> list[str]:
        chains, draws = (self.posterior.sizes[dim] for dim in ("chain", "draw"))
        formulas, sizes = "; ".join(self._compiled.spec.formulas), f"{draws:,} draw{'s' * (draws > 1)}"
        if (error := self.approximation_error) is not None:
            return [
                f"Approximate fit of {formulas}",
                f"{sizes}, whose medians are within about {error:.2f} posterior sd",
            ]
        sizes = f"{chains} chain{'s' * (chains > 1)} of {sizes}"
        if rejected := int(self.sample_stats["not_positive_definite"].sum()):
            sizes += f", with {rejected:,} proposals rejected as not positive definite"
        return [f"Fit of {formulas}", sizes]

    def __repr__(self) -> str:
        table, doubt = self._table_and_doubt(self._variables(None))
        lines = [*self._heading(), *([formatted(table).to_string(max_rows=60)] if len(table) else []), doubt]
        return printable("\n".join(filter(None, lines)))

    def _repr_html_(self) -> str:
        table, doubt = self._table_and_doubt(self._variables(None))
        return titled_table(self._heading(), formatted(table).to_html(max_rows=60), doubt)
