"""The one model class."""

import os
from collections.abc import Hashable, Mapping, Sequence
from concurrent.futures import Executor
from functools import cached_property
from typing import Any, Literal, Self, cast

import numpy as np
import pandas as pd

from cofield._notebook import Printed, printable
from cofield._typing import Parameter, Seed
from cofield.families import Family
from cofield.fields.core._field import Field
from cofield.model._density import LogDensity
from cofield.model._estimate import Estimate, maximize
from cofield.model._fit import Fit
from cofield.model._has_compiled import HasCompiled
from cofield.model.compiled._approximating import approximate
from cofield.model.compiled._compiled import CompiledModel
from cofield.model.compiled._sampling import sample
from cofield.model.design._arguments import count_of, entropy_of
from cofield.model.design._frame import as_frame
from cofield.model.design._specification import ColumnNames, RowNumbers, Specification, Term, as_terms
from cofield.model.io._saving import read_fit
from cofield.model.results._cross_validation import Folds, cross_validate
from cofield.model.results._describe import describe_model
from cofield.model.results._simulate import Simulation, simulate
from cofield.model.results._spatial_folds import spatial_folds
from cofield.space._projection import Metric


class Model(HasCompiled, Printed):
    """yⱼ ~ familyⱼ(ηⱼ), with ηⱼ = offset + xⱼᵀβⱼ + Σₖ wₖⱼ, where each term wₖ is a Gaussian field.

    With `varying`, a field's components are coefficients: it adds v(s)ᵀw(s).

    Args:
        formulas: One formula, or a list with one for each outcome, such as "y ~ 1 + x + offset(log(e))".
            It may have groups, as in `(1 + x | village)`, and smooths, as in `s(depth)`. A
            censored response is `interval(low, high)`, where NaN leaves an end open.
        data: A pandas, GeoPandas or Polars frame. A missing response is NaN.
        field: A field, a list of `Term`s, or nothing. A parameter that is a prior, or is left out, is
            estimated.
        location: The column of area ids, or the columns of coordinates. A GeoDataFrame's points by default.
        time: The column of times, as numbers or dates, for a field that varies in time.
        varying: The terms whose coefficients vary, such as "1 + age". They are never centred or scaled.
        varying_mean: Site-level covariates z in the coefficients' means, βₗ(s) = βₗ + z(s)ᵀγₗ + wₗ(s).
        family: A name, an instance of your own `Family`, or a list with one for each formula. The names are
            "gaussian", "student_t", "poisson", "negative_binomial", "zero_inflated_poisson",
            "zero_inflated_negative_binomial", "binomial", "probit", "threshold", "beta_binomial", "beta",
            "gamma", "lognormal", "tweedie", "hurdle_gamma" and "hurdle_lognormal". A hurdle may have two
            formulas in a row, for presence and then the amount.
        trials: For binomial, probit and beta-binomial outcomes, a column, a number or a list. By default 1.
        weights: A column that multiplies each row's log-likelihood, so that 2 counts a row twice; or a list.
        known_variance: A column of error variances, which add to a Gaussian outcome's noise; or a list.
        noise: The Gaussian outcomes' error variance; the same as `priors["noise"]`.
        priors: Priors or fixed values by name, for "beta", "noise", and the families' and terms' parameters.
        metric: "euclidean"; "chordal" for longitude and latitude, with distances in km, which is the default
            for a geographic CRS; or a function that maps coordinates to Euclidean ones.
    """

    def __init__(
        self,
        formulas: str | Sequence[str],
        data: object,
        *,
        field: Field | Term | Sequence[Field | Term] | None = None,
        location: ColumnNames = None,
        time: Hashable = None,
        varying: str | None = None,
        varying_mean: str | None = None,
        family: str | Family | Sequence[str | Family] = "gaussian",
        trials: RowNumbers = None,
        weights: RowNumbers = None,
        known_variance: RowNumbers = None,
        noise: Parameter = None,
        priors: Mapping[str, Parameter] | None = None,
        metric: Metric | None = None,
    ) -> None:
        terms = as_terms(field)
        if not isinstance(priors, Mapping | None):
            raise TypeError(f'priors must be a dict by name, such as {{"beta": ...}}, not {priors!r}')
        given = dict(priors or {})
        if noise is not None and given.setdefault("noise", noise) is not noise:
            raise ValueError('give the noise once, either as noise= or as priors["noise"]')
        listed = list(formulas) if isinstance(formulas, list | tuple) else [cast(str, formulas)]
        self._compiled = CompiledModel.of(
            Specification(
                listed,
                as_frame(data).copy(),
                terms,
                location,
                time,
                varying,
                varying_mean,
                family,
                trials,
                given,
                metric,
                weights,
                known_variance,
            )
        )

    @cached_property
    def formulas(self) -> list[str]:
        return self._compiled.spec.formulas

    @cached_property
    def data(self) -> pd.DataFrame:
        """A copy of the table that was given."""
        return self._compiled.spec.data

    @property
    def field(self) -> Field | list[Term] | None:
        """The field or the list of terms, with the default priors filled in."""
        return self._compiled.as_given(self._compiled.problem.parameters.fields)

    @property
    def terms(self) -> dict[str, Field]:
        """The field of each term and of each part of a sum, by the name that `terms=` takes."""
        return self._compiled.catalogue.by_name(self._compiled.problem.parameters.fields)

    @property
    def outcomes(self) -> list[str]:
        return list(self._compiled.design.outcomes)

    def sample(
        self,
        draws: int = 1000,
        chains: int = 4,
        seed: Seed = None,
        progress: bool = True,
        executor: Executor | None = None,
        *,
        warmup: int | None = None,
        thin: int | None = None,
        field_thin: int | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        until_ess: int | None = None,
        max_draws: int | None = None,
    ) -> Fit[Self]:
        """Draws from the posterior. One seed gives the same draws however the chains are run.

        Ctrl-C returns the draws so far, and a chain that fails leaves the others'.

        Args:
            draws: Draws to keep from each chain.
            executor: A `concurrent.futures.Executor` or Dask client. By default, one worker for each core.
            warmup: Draws to discard from each chain, after the tuning that all the chains share. By
                default 50, or 15 for a very large model whose chains forget their start at once.
            thin: Sweeps for each kept draw. By default tuning picks them, and a run that has not
                converged at 1,000 draws goes on, or starts again, with more.
            field_thin: Keep the terms' values at only every this many draws. By default several terms,
                or one field that would take over 8 GB, are thinned to 0.5 GB for each 1,000 draws.
            checkpoint: A file that follows the run. The same call resumes from it, with the same result.
            until_ess: Go on from `draws` until every parameter has this bulk effective sample size, and an
                R-hat of at most 1.01. A run that would need over ten minutes for `draws` may stop sooner.
            max_draws: The draws of each chain at which `until_ess` gives up, with a warning. By default 20
                times the larger of `draws` and `until_ess`.
        """
        compiled, run = sample(
            self._compiled,
            draws,
            chains,
            seed,
            progress,
            executor,
            warmup,
            thin,
            field_thin,
            checkpoint,
            until_ess,
            max_draws,
        )
        return Fit._from_run(self if compiled is self._compiled else self._of(compiled), run)

    def approximate(
        self, draws: int = 1000, seed: Seed = None, progress: bool = True, *, field_thin: int | None = None
    ) -> Fit[Self]:
        """Draws from a quick approximation to the posterior, with no Markov chain.

        As in INLA, the terms are Gaussian given the parameters, which are then integrated over. The fit's
        `approximation_error` estimates how far a median may be out, and it warns if that is above 0.2
        posterior standard deviations. The arguments are those of `sample`.
        """
        return Fit._from_draws(self, [0], *approximate(self._compiled, draws, seed, progress, field_thin))

    def maximize(self, method: Literal["ml", "reml"] = "ml") -> Estimate:
        """Maximum likelihood, or REML. Priors only bound the search.

        The terms are integrated out: exactly for Gaussian outcomes, and otherwise by Laplace's approximation.
        It warns of an estimate on a boundary, and of a search that did not converge.
        """
        return maximize(self._compiled, method)

    def log_density(self) -> LogDensity:
        """The log-posterior on an unconstrained vector, with its gradient, for samplers and optimisers."""
        return LogDensity(self)

    def simulate(self, parameters: Mapping[str, Parameter] | None = None, seed: Seed = None) -> Simulation:
        """Draws the terms and new responses for every row. Parameters not given come from their priors."""
        return simulate(self._compiled, parameters or {}, np.random.default_rng(seed))

    def cross_validate(
        self, folds: Folds = 5, seed: Seed = None, executor: Executor | None = None, **options: Any
    ) -> pd.DataFrame:
        """`Fit.criteria` on each fold of the rows, from a fit to the other folds.

        Args:
            folds: A number of random folds of the locations, a column of labels, or a label for each row.
            executor: Runs the folds, as it runs chains in `sample`.
            options: Passed to `sample`.
        """
        return cross_validate(self._compiled, folds, entropy_of(seed), executor, options)

    def spatial_folds(self, folds: int = 5, size: float | None = None, seed: Seed = None) -> pd.Series:
        """A fold for each row, made of blocks of neighbouring locations, to give to `cross_validate`.

        Random folds score how well a model fills small gaps, and these how well it predicts further away.

        Args:
            size: The width of a square block of sites, or the number of areas in a block. By default there
                are about five blocks for each fold.
        """
        rng = np.random.default_rng(entropy_of(seed))
        return spatial_folds(self._compiled, count_of(folds, "folds", 2), size, rng)

    def __repr__(self) -> str:
        return printable(describe_model(self._compiled))


def load(path: str | os.PathLike[str], /, **objects: object) -> Fit[Model]:
    """The fit that `Fit.save` wrote. No code from the file is run.

    Args:
        objects: Your own functions and classes, which a file cannot hold, by the name of the argument that
            each was given as: `metric=`, an Interaction's `function=`, a Custom prior's `log_density=`, or an
            instance of your own class as `field=` or `family=`. A prior is needed only to sample again.
    """
    compiled, *rest = read_fit(path, objects)
    return Fit(Model._of(compiled), *rest)
