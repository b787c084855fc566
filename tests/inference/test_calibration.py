"""Joint-distribution tests of every route and family.

Parameters, a field and data are drawn from the model, and the sampler is run from that truth. If it leaves
the posterior invariant, it ends at another draw from the same joint distribution (Geweke 2004), so paired
differences of any statistic have mean zero. The long tests rank the truth among the draws of whole fits,
tuning included (Talts and others 2018).
"""

from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
from scipy import stats

import cofield as cf
from cofield.inference._reproducible import reproducibly
from cofield.inference.mcmc import _dynamics, _map_chain, _path_chains, _remix, _target
from cofield.inference.mcmc._dynamics import Dynamics, Phase, accepted_path, chance_of_ending, follow, refined
from cofield.inference.mcmc._hops import Hop
from cofield.inference.mcmc._joint import JointTarget
from cofield.inference.mcmc._logarithms import logarithm_tables
from cofield.inference.mcmc._proposal import Proposal
from cofield.inference.mcmc._sampler import Sampler
from cofield.inference.mcmc._scale_mixture import GivenScores
from cofield.inference.mcmc._target import Target
from cofield.inference.mcmc._tuning import Move, Tuning
from cofield.inference.mcmc._warp import Warp
from cofield.inference.problem._expansion import Expansion
from cofield.inference.solvers._choice import choose_solver
from cofield.inference.solvers._stretched import StretchedTerm
from cofield.linalg._orthant import Orthant
from cofield.priors import (
    Discrete,
    Gamma,
    HuangWand,
    InverseGamma,
    InverseWishart,
    Normal,
    Uniform,
    UnitVariance,
)
from family_cases import OwnGamma
from gaussian_cases import GRAPH, table
from monte_carlo import LIMIT

# Data drawn from the priors can be wild enough to look like slips.
pytestmark = pytest.mark.filterwarnings("ignore::cofield.InputWarning")

MATRIX, NOISE, DECAY = InverseWishart(7, 3 * np.eye(2)), InverseGamma(5, 1.5), Gamma(6, 2)
AREAS, SITES = {"location": "area"}, {"location": ["east", "north"]}
BOTH, SLOPES = ["a ~ 1", "b ~ x"], {"varying": "1 + x", **SITES}


def mcar(rho=None):
    return cf.MCAR(GRAPH, rho=Uniform(0, 1) if rho is None else rho, Sigma=MATRIX)


def separable(decay=DECAY, T=MATRIX):
    return cf.Separable(cf.Exponential(decay), T=T)


def car():
    return cf.CAR(GRAPH, rho=Uniform(0, 1), tau=Gamma(4, 4))


MODELS = {
    "gaussian, sparse, full noise": (
        BOTH,
        table(8, repeats=2),
        mcar(),
        {**AREAS, "noise": InverseWishart(8, np.eye(2))},
    ),
    "gaussian, no noise": (BOTH, table(7), mcar(), {**AREAS, "noise": 0}),
    "gaussian, coefficients": ("a ~ x", table(10), separable(), {**SLOPES, "noise": NOISE}),
    "gaussian, Huang–Wand": (BOTH, table(8), separable(T=HuangWand(4, [1, 0.5])), {**SITES, "noise": 0.3}),
    "gaussian, space-time": (
        "a ~ x",
        table(4, 3),
        separable() * cf.AR1(Uniform(0, 1)),
        {**SLOPES, "noise": NOISE, "time": "t"},
    ),
    "gaussian, nearest neighbours": (
        "a ~ x",
        table(9),
        cf.Process(cf.Vecchia(cf.Exponential(DECAY), 2), NOISE),
        {**SITES, "noise": NOISE},
    ),
    "gaussian, discrete decay": (BOTH, table(8), separable(Discrete([0.5, 2, 8])), {**SITES, "noise": NOISE}),
    "gaussian, varying variance": (
        BOTH,
        table(8).eval("size = exp(z)"),
        cf.VaryingVariance(separable(), "size", Uniform(0, 2)),
        {**SITES, "noise": NOISE},
    ),
    "gaussian, Wishart process": (
        BOTH,
        table(4),
        cf.SpatialWishart(cf.Exponential(2.0), MATRIX, 4, cf.Exponential(1.0)),
        {**SITES, "noise": 0.3},
    ),
    "poisson, sparse": (BOTH, table(8), mcar(), {**AREAS, "family": "poisson"}),
    "poisson, intrinsic": (BOTH, table(8), mcar(1), {**AREAS, "family": "poisson"}),
    "poisson, coefficients": ("a ~ x", table(8), separable(), {**SLOPES, "family": "poisson"}),
    "binomial": ("a ~ x", table(8), car(), {**AREAS, "family": "binomial", "trials": 5}),
    "negative binomial": (
        "a ~ 1",
        table(8, repeats=2),
        car(),
        {**AREAS, "family": "negative_binomial", "dispersion": Gamma(3, 1)},
    ),
    "probit beside gaussian": (
        BOTH,
        table(8),
        separable(),
        {**SITES, "family": ["probit", "gaussian"], "noise": NOISE},
    ),
    "group, smooth and field": (
        "a ~ x + s(x, k=5) + (1 + x | t)",
        table(8, 3),
        car(),
        {
            **AREAS,
            "family": "poisson",
            "priors": {"t.Sigma": InverseWishart(7, np.eye(2)), "s(x).Sigma": NOISE},
        },
    ),
    "sparse and dense terms": (
        ["a ~ (1 | t)", "b ~ x + s(x, k=4)"],
        table(4, 3),
        [cf.Term(separable(), **SITES), cf.Term(car(), **AREAS, outcomes="a")],
        {
            "family": ["binomial", "gaussian"],
            "noise": NOISE,
            "priors": {"t.Sigma": NOISE, "s(x).Sigma": NOISE},
        },
    ),
    "factor": (
        BOTH,
        table(8),
        cf.Factors(cf.CAR(GRAPH, Uniform(0, 0.8)), A=Normal(0, 0.7)),
        {**AREAS, "family": "poisson"},
    ),
    "reduced rank": (
        BOTH,
        table(8),
        cf.LMC(cf.Exponential(DECAY), A=Normal(0, 0.7), rank=1),
        {**SITES, "family": "poisson"},
    ),
    "two processes": (
        [*BOTH, "c ~ 1"],
        table(7).assign(c=1.0),
        cf.LMC(cf.Exponential(DECAY), A=Normal(0, 0.7), rank=2),
        {**SITES, "family": "poisson"},
    ),
    "processes in space and in time": (
        [*BOTH, "c ~ 0 + x"],
        table(5, 4).assign(c=1.0),
        [
            cf.Term(cf.Separable(cf.Exponential(DECAY), T=NOISE), **SITES, outcomes="a"),
            cf.Term(
                cf.LMC(cf.Exponential(DECAY), A=Normal(0, 0.7), rank=2) * cf.AR1(Uniform(0, 1)),
                **SITES,
                time="t",
            ),
        ],
        {"family": ["poisson", "gaussian", "poisson"], "noise": NOISE},
    ),
    "threshold": (
        BOTH,
        table(8),
        separable(T=UnitVariance(MATRIX)),
        {**SITES, "family": ["gaussian", "threshold"], "noise": 0},
    ),
}
SHAPE, CHANCE = Gamma(8, 2), Uniform(0.1, 0.5)
#: With each, the options and the priors of its own parameters.
FAMILIES = {
    "student_t": ({}, {"scale": Gamma(6, 10), "df": Gamma(6, 1.5)}),
    "zero_inflated_poisson": ({}, {"zero_probability": CHANCE}),
    "zero_inflated_negative_binomial": ({}, {"dispersion": SHAPE, "zero_probability": CHANCE}),
    "beta": ({}, {"precision": Gamma(20, 1)}),
    "beta_binomial": ({"trials": 9}, {"precision": SHAPE}),
    "gamma": ({}, {"shape": SHAPE}),
    "lognormal": ({}, {"sdlog": Gamma(6, 10)}),
    "tweedie": ({}, {"dispersion": Gamma(6, 6), "power": Uniform(1.2, 1.8)}),
    "own family": ({"family": OwnGamma()}, {"shape": SHAPE}),
}
MODELS |= {
    name: ("a ~ x", table(8), car(), {**AREAS, "family": name, **options, "priors": priors})
    for name, (options, priors) in FAMILIES.items()
}
LIMITED = table(8, repeats=2).assign(low=np.tile([-np.inf, 2], 8), high=np.tile([1, np.inf], 8), v=0.3)
#: The rows that these have, or the kinds of row, change with the data.
CHANGING = {
    "hurdle_gamma": (
        "a ~ 1",
        table(8),
        mcar(),
        {**AREAS, "family": "hurdle_gamma", "priors": {"shape": SHAPE}},
    ),
    "hurdle_lognormal": (
        "a ~ 1",
        table(8),
        separable(),
        {**SITES, "family": "hurdle_lognormal", "priors": {"sdlog": Gamma(6, 10)}},
    ),
    "censored counts": ("interval(low, high) ~ x", LIMITED, car(), {**AREAS, "family": "poisson"}),
    "censored gaussian": ("interval(low, high) ~ x", LIMITED, car(), {**AREAS, "noise": NOISE}),
    "known variances": ("a ~ x", LIMITED, car(), {**AREAS, "noise": NOISE, "known_variance": "v"}),
}
MODELS |= CHANGING


def build(name, data=None):
    formulas, template, field, options = MODELS[name]
    priors = {"beta": Normal(0.3, 0.5), **{key: options[key] for key in ["dispersion"] if key in options}}
    priors |= options.get("priors", {})
    options = {key: value for key, value in options.items() if key not in ("dispersion", "priors")}
    return cf.Model(
        formulas,
        template.assign(a=0.5 if name == "beta" else 1.0, b=0.0) if data is None else data,
        field=field,
        priors=priors,
        **options,
    )


def latent_of(model, truth, theta):
    """A smooth's weights, or a factor, are determined by the values at the data."""
    vectors = []
    for record, values in zip(model._compiled.recorder.terms, truth.terms.values(), strict=True):
        if record.values_name is None or record.term.size < values.size:
            basis = record.term.projection(theta).toarray()
            order = record.order if record.values_name else slice(None)
            vectors.append(np.linalg.lstsq(basis[order], values.values.ravel(), rcond=None)[0])
        else:
            vectors.append(record.latent(values.values))
    return np.concatenate(vectors)


def simulated(model, rng):
    """A ρ near 1 can give counts that no double holds. Choosing by the data alone changes no posterior."""
    while True:
        truth = model.simulate(seed=rng)
        if not (np.nan_to_num(truth.data.select_dtypes("number").to_numpy(float), posinf=0) > 2**53).any():
            return truth


def one_replicate(name, model, tuning, rng, unfold=False):
    """Statistics of (θ, β, η, y) at the truth, and after a few sweeps from it."""
    truth = simulated(model, rng)
    if name in CHANGING:
        model = build(name, truth.data)
        count = len(model._compiled.problem.non_gaussian_rows)
        tuning = replace(tuning, expansion=Expansion(np.zeros(count), np.full(count, 0.5)) if count else None)
    problem, table, space = model._compiled.problem, model._compiled.table, model._compiled.problem.parameters
    if name not in CHANGING:
        places = [term.rows.where.positions(table.terms[k].where) for k, term in enumerate(problem.terms)]
        order = np.lexsort(places[::-1])
        problem.y = truth.data[model.outcomes].to_numpy()[order[problem.record], problem.outcome]
    if tuning.dynamics and tuning.dynamics.joint and tuning.expansion:
        # Far from the data the reference's mean would overflow.
        mean = np.log1p(problem.y[problem.non_gaussian_rows]) - problem.offset[problem.non_gaussian_rows]
        tuning = replace(tuning, expansion=replace(tuning.expansion, mean=mean))
    if unfold:
        problem = replace(problem, parameters=(space := space.unfolded()))
    sampler = Sampler(choose_solver(problem), tuning)
    target = sampler.target
    u = space.unconstrain(space.from_named({name: truth.parameters[name] for name in space.estimated}))
    for column in space.loadings:
        u[column] *= rng.choice([-1, 1])
    for block in space.blocks:
        if isinstance(prior := space.declared[block.path], Discrete):
            rank = np.searchsorted(prior.values, block.coordinates.constrain(u[block.span])[0])
            u[block.span] = stats.norm.ppf((rank + rng.random()) / len(prior.values))
    theta = space.theta(space.constrain(u)[0])
    x = np.append(latent_of(model, truth, theta), problem.coefficients.internal(truth.parameters["beta"]))

    def predictor(u, x):
        values = target.solver.projection(space.theta(space.constrain(u)[0])) @ x[: target.solver.size]
        return (
            problem.offset
            + problem.observation_matrix @ values
            + problem.coefficients.design @ x[target.solver.size :]
        )

    auxiliary = predictor(u, x)[problem.thresholded_rows]
    if len(problem.non_gaussian_rows) and tuning.expansion is None:
        scale, df = (theta.family[key][problem.outcome] for key in ("scale", "df"))
        precisions = rng.chisquare(df + 1) / (df + ((problem.y - predictor(u, x)) / scale) ** 2)
        auxiliary = stats.norm.ppf(stats.chi2.cdf(df * precisions, df))
    elif len(problem.non_gaussian_rows) or sampler.joint:
        # z gives x; along any constrained directions it is free, and so standard normal.
        # The map does not depend on the likelihood, which may overflow where the map is probed.
        with mock.patch.object(target.solver, "exact", lambda theta, eta, partials: (0.0, 0 * eta)):
            origin = sampler.at(u, np.zeros(len(x))).draw(rng)
            root = np.column_stack([sampler.at(u, unit).draw(rng) - origin for unit in np.eye(len(x))])
        free = rng.standard_normal(len(x))
        auxiliary = free + np.linalg.lstsq(root, x - origin - root @ free, rcond=1e-9)[0]
    chain = sampler.at(u, auxiliary)
    assert not unfold or len(chain.remixes) == 1
    for number in range(14, 22 if tuning.dynamics is None else 18):
        chain.sweep(number, rng)

    def of_processes(u, x):
        """The sizes of two whitened processes and of their product, and the sums of their raw squares."""
        white = target.solver.to_coordinates(space.theta(space.constrain(u)[0]), x)
        white, raw = (each[chain.remixes[0].span].reshape(2, -1) for each in (white, x))
        return np.log(np.abs([*(white @ white.T)[np.triu_indices(2)], *(raw**2).sum(axis=1)]))

    def statistics(u, x):
        eta, processes, u = predictor(u, x), of_processes(u, x) if unfold else [], u[: space.smooth + 2]
        rough = np.sign(problem.y) * np.log1p(np.abs(problem.y))
        return np.concatenate(
            [
                u,
                np.abs(u),
                processes,
                x[-2:],
                np.abs(x[-2:]),
                [np.log(eta @ eta), np.tanh(eta) @ rough, np.abs(eta - rough).sum()],
            ]
        )

    return statistics(chain.point.u, chain.draw(rng)) - statistics(u, x)


#: How the chain moves: through a map, or along paths with these settings.
METHODS = {
    "map": None,
    "paths": {},
    "joint": {"joint": True},
    "joint by the priors": {"joint": True, "centred": False},
    "refined paths": {"step": 1.4, "steps": 2},
    "warped paths": {"strengths": 30.0},
    # Two loadings follow a decay.
    "joint, growing": {"joint": True, "rates": np.outer([1, 1, 0], [0, 0, -0.4])},
    "paths in a funnel": {"funnels": np.array([[0, 2, 3.0, 0.5], [1, 2, 2.0, 0.0]])},
    "paths by the logarithm": {"logarithms": True},
    "joint by the logarithm": {"joint": True, "logarithms": True},
    "paths in other units": {"units": 0.6},
    "hops": {"steps": 1},
    "hops beside a map": None,
    "hops along a ridge": {"steps": 1},
    "hops beyond the bulk": None,
    # Only unfolded loadings are remixed.
    "remixed paths": {"steps": 1},
    "remixed joint": {"joint": True, "steps": 1},
    "jumps": None,
    "following": None,
    "mixture": None,
    "mixture paths": {},
}
PATHS = [
    ("gaussian, coefficients", "paths"),
    ("gaussian, discrete decay", "paths"),
    ("gaussian, Wishart process", "paths"),
    ("gaussian, Wishart process", "paths in other units"),
    ("threshold", "paths"),
    ("poisson, intrinsic", "paths"),
    ("reduced rank", "paths"),
    ("poisson, intrinsic", "joint"),
    ("poisson, sparse", "joint by the priors"),
    ("gaussian, sparse, full noise", "joint"),
    ("factor", "joint"),
    ("reduced rank", "joint"),
    ("reduced rank", "joint, growing"),
    ("sparse and dense terms", "joint"),
    ("student_t", "paths"),
    ("student_t", "mixture"),
    ("student_t", "mixture paths"),
    ("binomial", "following"),
    ("tweedie", "joint"),
    ("gaussian, coefficients", "refined paths"),
    ("gaussian, coefficients", "warped paths"),
    ("gaussian, coefficients", "paths in a funnel"),
    ("gaussian, Huang–Wand", "paths by the logarithm"),
    ("poisson, sparse", "joint by the logarithm"),
    ("gaussian, coefficients", "hops"),
    ("poisson, intrinsic", "hops"),
    ("poisson, intrinsic", "hops beside a map"),
    ("gaussian, coefficients", "hops along a ridge"),
    ("gaussian, coefficients", "hops beyond the bulk"),
    ("poisson, intrinsic", "hops beyond the bulk"),
    ("gaussian, coefficients", "jumps"),
    ("two processes", "remixed paths"),
    ("two processes", "remixed joint"),
    ("processes in space and in time", "remixed joint"),
]


def largest_z(name, replicates, method="map"):
    model, rng = build(name), np.random.default_rng(1)
    space, curved = model._compiled.problem.parameters, model._compiled.problem.non_gaussian_rows
    if unfold := method.startswith("remixed"):
        space = space.unfolded()
    prior = np.array([space.unconstrain(space.draw(rng))[: space.smooth] for _ in range(200)])
    # The approximations are poor on purpose: they may cost speed, and must not cost correctness.
    proposal = Proposal.gaussian(prior.mean(axis=0) + 0.3 * prior.std(axis=0), np.atleast_2d(np.cov(prior.T)))
    proposal.parameters[:] += rng.normal(0, 0.05, len(proposal.parameters))
    expanded = len(curved) and not method.startswith("mixture")
    expansion = Expansion(np.zeros(len(curved)), np.full(len(curved), 0.5)) if expanded else None
    tuning = Tuning(
        (Move(0, space.smooth, proposal, 0.3, 1.0),), expansion, np.zeros(space.size), leapfrog_steps=4
    )
    tuning = replace(tuning, following=method == "following")
    if (settings := METHODS[method]) is not None:
        moving = space.continuous_coordinates
        root = np.diag(prior.std(axis=0)[moving] * (1.5 if "step" in settings else 0.7))
        dynamics = Dynamics(proposal.centre[moving], root, **{"step": 0.3, "steps": 3} | settings)
        if dynamics.logarithms:
            (logarithms,) = logarithm_tables(space, dynamics.centre, np.ones(len(moving), bool))
            dynamics = replace(dynamics, logarithms=logarithms)
        if dynamics.strengths or dynamics.funnels is not None or dynamics.logarithms is not None:
            strengths = np.full(len(moving), dynamics.strengths or 0.0)
            warped = Warp(strengths, None, dynamics.funnels, dynamics.logarithms).forward(prior[:, moving])
            root = np.diag(0.7 * warped.std(axis=0))
            dynamics = replace(dynamics, centre=warped.mean(axis=0), root=root, strengths=strengths)
        origin = np.append(proposal.centre, rng.standard_normal(space.size - space.smooth))
        tuning = Tuning((), expansion, origin, dynamics=dynamics)
    if method in ("hops along a ridge", "hops beyond the bulk"):
        knots = np.linspace(-1, 1, 5)
        ridge = prior.mean(axis=0) + prior.std(axis=0) * np.insert(
            np.outer(knots**2, [0.7] * (space.smooth - 1)), 0, knots, 1
        )
        bulk = np.quantile(prior[:, 0], [0.3, 0.9]) if method.endswith("bulk") else None
        tuning = replace(tuning, hops=(Hop(np.arange(1), prior[:, :1], ridge, bulk),))
    elif method.startswith("hops"):
        tuning = replace(tuning, hops=(Hop(np.arange(3), (prior + 0.7 * prior.std(axis=0))[:, :3]),))
    if method == "jumps":
        roots = [np.diag(share * prior.std(axis=0)) for share in (0.8, 1.1)]
        ends = zip([prior.mean(axis=0), proposal.centre], roots, strict=True)
        tuning = Tuning((), expansion, tuning.origin, modes=tuple(ends))
    with reproducibly():
        differences = np.array([one_replicate(name, model, tuning, rng, unfold) for _ in range(replicates)])
    # Without noise η is the data, so statistics of it differ by rounding alone.
    differences = differences[:, np.abs(differences).max(axis=0) > 1e-9]
    return np.max(np.abs(differences.mean(axis=0)) / stats.sem(differences))


LONG_ONLY = "hurdle_lognormal", "zero_inflated_poisson", "own family", "known variances", "censored counts"
LONG_ONLY += "gaussian, Huang–Wand", "two processes", "processes in space and in time"


@pytest.mark.parametrize(
    ("name", "replicates"),
    [(name, 120) for name in MODELS if name not in LONG_ONLY]
    + [pytest.param(name, 1000, marks=pytest.mark.long) for name in MODELS],
)
def test_the_sampler_keeps_the_joint_distribution(name, replicates):
    assert largest_z(name, replicates) < LIMIT


@pytest.mark.parametrize("replicates", [80, pytest.param(1000, marks=pytest.mark.long)])
@pytest.mark.parametrize(("name", "method"), PATHS)
def test_each_other_move_keeps_it(name, method, replicates):
    assert largest_z(name, replicates, method) < LIMIT


def forget_the_proposal_density(patch):
    color, whiten = Proposal.color, Proposal.whiten
    patch.setattr(Proposal, "color", lambda self, white: (color(self, white)[0], 0.0))
    patch.setattr(Proposal, "whiten", lambda self, u: (whiten(self, u)[0], 0.0))


def accept_every_path(patch):
    patch.setattr(_path_chains, "accepted_path", lambda *given: follow(*given[:-1]))


def accept_every_lengthened_path(patch):
    patch.setattr(
        _dynamics, "chance_of_ending", lambda errors, steps: max(np.exp(errors[-1]), len(errors) - steps - 1)
    )


def end_wherever_the_error_allows(patch):
    patch.setattr(_dynamics, "chance_of_ending", lambda errors, steps: np.exp(errors[-1]))


def forget_the_whitened_density(patch):
    phase = _path_chains.WhitenedPathChain._phase
    patch.setattr(
        _path_chains.WhitenedPathChain,
        "_phase",
        lambda self, q, point: replace(phase(self, q, point), log_density=point.log_density),
    )


def forget_the_stretch_s_jacobian(patch):
    stretch = StretchedTerm._stretch

    def faulty(*arguments):
        x, _, ways_back = stretch(*arguments)
        return x, 0.0, ways_back

    patch.setattr(StretchedTerm, "_stretch", faulty)


def forget_the_warp_s_jacobian(patch):
    carry = Warp.carry
    patch.setattr(Warp, "carry", lambda *given: (0.0, carry(*given)[1]))


def forget_the_jump_s_jacobian(patch):
    propose = _map_chain.propose_jump
    patch.setattr(_map_chain, "propose_jump", lambda *given: (propose(*given)[0], 0.0))


def forget_the_hop_s_density(patch):
    patch.setattr(Hop, "_log_density", lambda self, values: 0.0)


def forget_where_the_ridge_was_left(patch):
    propose = Hop.propose

    def faulty(self, u, rng):
        moved, correction = propose(self, u, rng)
        moved[1:] += (self._curve(u[0]) - self.ridge[2])[1:]
        return moved, correction

    patch.setattr(Hop, "propose", faulty)


def never_leave_the_bulk(patch):
    propose = Hop.propose
    patch.setattr(
        Hop, "propose", lambda self, u, rng: not self.bulk[0] < u[0] < self.bulk[1] and propose(self, u, rng)
    )


def forget_the_errors(patch):
    patch.setattr(GivenScores, "_errors", lambda self, given, x: 0 * self.seen)


def forget_the_processes_priors(patch):
    tried = _remix.Remix._tried
    patch.setattr(_remix.Remix, "_tried", lambda *given: tried(*given[:-2], 0.0, given[-1]))


def forget_the_kernel_proposal_s_density(patch):
    propose = _remix._Kernel.propose
    patch.setattr(_remix._Kernel, "propose", lambda *given: (propose(*given)[0], 0.0))


def forget_that_beta_gives_way(patch):
    patch.setattr(JointTarget, "unstretched", lambda self, k, change, effect: change)


def forget_the_levels_density(patch):
    levels = Orthant.levels
    patch.setattr(Orthant, "levels", lambda self, y: (levels(self, y)[0], 0.0))


@pytest.mark.parametrize(
    ("name", "method", "plant"),
    [
        ("poisson, intrinsic", "joint", forget_the_stretch_s_jacobian),
        ("threshold", "map", forget_the_levels_density),
        *(
            pytest.param(*case, marks=pytest.mark.long)
            for case in [
                ("gaussian, coefficients", "refined paths", accept_every_path),
                ("gaussian, coefficients", "refined paths", accept_every_lengthened_path),
                ("poisson, intrinsic", "paths", forget_the_whitened_density),
                ("poisson, sparse", "joint by the priors", forget_the_stretch_s_jacobian),
                ("gaussian, coefficients", "warped paths", forget_the_warp_s_jacobian),
                ("gaussian, coefficients", "paths in a funnel", forget_the_warp_s_jacobian),
                ("reduced rank", "joint, growing", forget_the_warp_s_jacobian),
                ("student_t", "mixture", forget_the_errors),
                ("binomial", "following", forget_the_proposal_density),
                ("gaussian, coefficients", "jumps", forget_the_jump_s_jacobian),
                ("gaussian, coefficients", "hops", forget_the_hop_s_density),
                ("gaussian, coefficients", "hops along a ridge", forget_where_the_ridge_was_left),
                ("gaussian, coefficients", "hops beyond the bulk", never_leave_the_bulk),
                ("poisson, intrinsic", "hops beside a map", forget_the_hop_s_density),
                ("two processes", "remixed paths", forget_the_processes_priors),
                ("two processes", "remixed paths", forget_the_kernel_proposal_s_density),
                ("two processes", "remixed joint", forget_that_beta_gives_way),
            ]
        ),
    ],
)
def test_a_bug_planted_in_another_move_is_caught(name, method, plant, monkeypatch, request):
    plant(monkeypatch)
    assert largest_z(name, 2000 if request.node.get_closest_marker("long") else 120, method) > LIMIT


@pytest.mark.long
@pytest.mark.parametrize("planted", [False, True])
def test_the_logarithm_s_jacobian_is_right_and_is_needed(planted, monkeypatch):
    """It varies little over this prior, so its absence takes more replicates to show."""
    if planted:
        forget_the_warp_s_jacobian(monkeypatch)
    assert (largest_z("gaussian, Huang–Wand", 8000, "paths by the logarithm") > LIMIT) == planted


def funnel(q):
    log_sd, x = q
    precision = np.exp(-2 * max(log_sd, -50))
    force = np.array([x**2 * precision - 1, x - x * precision])
    return Phase(q, -(log_sd**2) / 2 - log_sd - x**2 * precision / 2, force, None)


def refined_without_looking_back(at, start, momentum, step, steps):
    paths = (follow(at, start, momentum, step / parts, steps * parts) for parts in (3, 9))
    return next((path for path in paths if path.is_accurate), None)


@pytest.mark.parametrize("refine", [refined, refined_without_looking_back])
def test_a_refined_path_leads_back_to_its_start(refine, rng):
    """Forgetting this biases the draws too little for a test of their distribution to see."""

    def move(start, momentum):
        first = follow(funnel, start, momentum, 0.8, 2)
        return first if first.is_accurate else refine(funnel, start, momentum, 0.8, 2)

    returned = []
    for log_sd, x, *momentum in rng.standard_normal((2000, 4)):
        start = funnel(np.array([log_sd, np.exp(log_sd) * x]))
        if path := move(start, np.array(momentum)):
            back = move(path.end, -path.momentum)
            returned.append(back is not None and np.allclose(back.end.q, start.q, atol=1e-6))
    assert len(returned) > 1500 and all(returned) == (refine is refined)


@pytest.mark.parametrize("steps", [1, 2, 5])
@pytest.mark.parametrize("more", [0, 1, 2, 3])
def test_a_lengthened_path_balances_its_reverse(steps, more, rng):
    def flow(logs):
        errors = (logs - logs[0]).tolist()
        before = chance_of_ending(errors[:-1], steps) if more else 0
        return np.exp(logs[0]) * (chance_of_ending(errors, steps) - before)

    flows = np.array(
        [(flow(logs), flow(logs[::-1])) for logs in rng.normal(0, 1.2, (2000, steps + more + 1))]
    )
    np.testing.assert_allclose(*flows.T, atol=1e-12)
    assert flows.min() > -1e-12 and np.mean(flows > 1e-6) > 0.02


@pytest.mark.parametrize("planted", [False, True])
def test_lengthened_paths_keep_a_narrow_normal(planted, rng, monkeypatch):
    def narrow(q):
        return Phase(q, -2 * q @ q, -3 * q, None)

    if planted:
        end_wherever_the_error_allows(monkeypatch)
    changes = []
    for white, momentum in rng.standard_normal((40_000, 2, 3)):
        path = accepted_path(narrow, narrow(white / 2), momentum, 0.85, 1, rng.random())
        changes.append(4 * path.end.q @ path.end.q - white @ white if path else 0.0)
    assert (abs(np.mean(changes)) / stats.sem(changes) > LIMIT) == planted


def forget_the_prior(patch):
    at = Target.at

    def faulty(*arguments):
        point = at(*arguments)
        point.log_density -= point.log_prior if point.given else 0
        return point

    patch.setattr(Target, "at", faulty)


def forget_the_remainder(patch):
    attach = _target.WhitenedTarget._attach

    def faulty(self, point, auxiliary):
        attach(self, point, auxiliary)
        point.log_density, point.gradient = point.log_prior + point.given.log_marginal, 0 * point.gradient

    patch.setattr(_target.WhitenedTarget, "_attach", faulty)


def ignore_the_signs(patch):
    build = Orthant.__init__
    patch.setattr(Orthant, "__init__", lambda self, P, shift, signs: build(self, P, shift, np.abs(signs)))


def accept_every_latent_move(patch):
    patch.setattr(_map_chain, "elliptical_slice", lambda f, x, other, rng, current: (other, f(other)))


@pytest.mark.parametrize(
    ("name", "plant"),
    [
        ("gaussian, sparse, full noise", forget_the_prior),
        ("gaussian, coefficients", forget_the_prior),
        pytest.param("gaussian, space-time", forget_the_proposal_density, marks=pytest.mark.long),
        pytest.param("gaussian, no noise", forget_the_proposal_density, marks=pytest.mark.long),
        ("poisson, sparse", forget_the_remainder),
        ("poisson, coefficients", forget_the_remainder),
        ("group, smooth and field", forget_the_remainder),
        ("threshold", ignore_the_signs),
        *(
            pytest.param(name, forget_the_remainder, marks=pytest.mark.long)
            for name in (
                "binomial",
                "negative binomial",
                "probit beside gaussian",
                "poisson, intrinsic",
                "student_t",
                "censored counts",
            )
        ),
        pytest.param("gaussian, Wishart process", accept_every_latent_move, marks=pytest.mark.long),
    ],
)
def test_a_planted_bug_is_caught(name, plant, monkeypatch, request):
    plant(monkeypatch)
    assert largest_z(name, 1500 if request.node.get_closest_marker("long") else 120) > LIMIT


@pytest.mark.long
@pytest.mark.parametrize("name", MODELS)
def test_the_truth_has_uniform_ranks_in_whole_fits(name):
    template, rng, ranks = build(name), np.random.default_rng(2), []
    for _ in range(100):
        truth = simulated(template, rng)
        posterior = build(name, truth.data).sample(100, 1, seed=rng, progress=False).posterior
        values = {**truth.parameters, "field": truth.field[0]}
        first = "field" if "field" in posterior else next(iter(truth.terms))
        draws = {key: posterior[first if key == "field" else key].values[0, ::5] for key in values}
        draws["field"] = draws["field"][:, 0]
        row = []
        for key in values.keys() - {"white"}:
            below, ties = (draws[key] < values[key]).sum(axis=0), (draws[key] == values[key]).sum(axis=0)
            row.append((key, np.ravel((below + rng.random(np.shape(ties)) * (ties + 1)) / 21)))
        ranks.append(np.concatenate([each for _, each in sorted(row)]))
    pvalues = [stats.kstest(column, "uniform").pvalue for column in np.transpose(ranks)]
    assert min(pvalues) * len(pvalues) > 1e-3
