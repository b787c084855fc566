"""Models that are hard to sample: many parameters, weak data, or parameters that trade off.

Each takes the folder of data sets, and has default priors unless its source states others.
"""

import numpy as np
import pandas as pd

import cofield as cf
from cofield.priors import Diagonal, Flat, Gamma, InverseGamma, InverseWishart, Uniform, UnitVariance

MODELS = {}
XY = ["x", "y"]
ZINC_AND_LEAD = [f"log({metal}) ~ sqrt(dist)" for metal in ("zinc", "lead")]


def surveyed(minutes=2):
    """Lists a model, with the CPU minutes that a default run may take."""

    def register(build):
        MODELS[build.__name__] = build, minutes
        return build

    return register


def _some(path, rows):
    return pd.read_csv(path).sample(rows, random_state=0).sort_index()


def _relative_risks(*diseases):
    return [f"{name}_obs ~ offset(log({name}_exp))" for name in diseases]


def simulated_diseases(graph, expected):
    """Counts for the (areas, outcomes) expected ones, from an MCAR whose correlations are all a half."""
    field = cf.MCAR(graph, rho=0.9, Sigma=0.1 + 0.1 * np.eye(expected.shape[1])).sample(rng=1)
    return np.random.default_rng(0).poisson(expected * np.exp(field))


def _many_diseases(data, p, field=cf.MCAR):
    graph = cf.Graph.read(data / "nc_sids/ncCR85.gal")
    table = pd.DataFrame(simulated_diseases(graph, np.full((graph.n, p), 20.0))).add_prefix("y")
    formulas = [f"{name} ~ offset(log(e))" for name in table]
    return cf.Model(
        formulas, table.assign(id=graph.ids, e=20.0), field=field(graph), location="id", family="poisson"
    )


def metals(table):
    formulas = [f"log({metal}) ~ 1" for metal in ("cd", "co", "cr", "ni", "zn")]
    return cf.Model(formulas, table, field=cf.LMC(cf.Exponential()), location=["xloc", "yloc"])


def five_metals(data):
    """It is judged by its cost in point_sampling.py."""
    return metals(pd.read_csv(data / "jura/prediction.csv"))


def _mites(data, species, field, family):
    cores = pd.read_csv(data / "mites/cores.csv")
    commonest = (cores.iloc[:, 8:43] > 0).sum().nlargest(species).index
    cores["water"] = (cores["WatrCont"] - 400) / 140
    return cf.Model([f"{name} ~ water" for name in commonest], cores, field=field, location=XY, family=family)


def _sids(data):
    return pd.read_csv(data / "nc_sids/sids.csv"), cf.Graph.read(data / "nc_sids/ncCR85.gal")


@surveyed()
def ten_diseases(data):
    return _many_diseases(data, 10)


@surveyed()
def fifteen_diseases(data):
    return _many_diseases(data, 15)


@surveyed()
def five_metals_at_sixty_sites(data):
    return metals(_some(data / "jura/prediction.csv", 60))


@surveyed()
def twelve_mites(data):
    return _mites(data, 12, cf.LMC(cf.Exponential(), rank=2), "negative_binomial")


@surveyed(minutes=10)
def wishart(data):
    field = cf.SpatialWishart([cf.Exponential()] * 2)
    return cf.Model(ZINC_AND_LEAD, _some(data / "meuse/meuse.csv", 80), field=field, location=XY)


@surveyed()
def varying_variance(data):
    soil = pd.read_csv(data / "meuse/meuse.csv")
    field = cf.VaryingVariance(cf.LMC([cf.Exponential()] * 2), "height")
    return cf.Model(
        ZINC_AND_LEAD, soil.assign(height=soil["elev"] / soil["elev"].mean()), field=field, location=XY
    )


@surveyed()
def threshold(data):
    field = cf.Separable(cf.Exponential(), T=UnitVariance(InverseWishart(4, 1.0), component=1))
    soil = pd.read_csv(data / "meuse/meuse.csv")
    return cf.Model(
        ["log(zinc) ~ 1", "lime ~ 1"],
        soil,
        field=field,
        location=XY,
        family=["gaussian", "threshold"],
        noise=0,
    )


@surveyed()
def binary_areas(data):
    counties, graph = _sids(data)
    rate = counties["sid74"] / counties["bir74"]
    counties["high"] = (rate > rate.median()).astype(int)
    return cf.Model("high ~ 1", counties, field=cf.BYM2(graph), location="id", family="binomial")


@surveyed()
def ozone_model_3b(data):
    days = pd.read_csv(data / "ny_ozone/daily.csv").merge(pd.read_csv(data / "ny_ozone/stations.csv"))
    days = days.assign(day=days["date"].rank(method="dense").astype(int), warmth=days["max_temp"] - 20)
    field = cf.Nested(cf.Separable(cf.Exponential()), shared=False)
    options = {"time": "day", "varying": "1 + warmth", "metric": "chordal"}
    return cf.Model(
        "sqrt(ozone) ~ 0 + C(day) + C(day):warmth + wind",
        days.query("day <= 5"),
        field=field,
        location=["lon", "lat"],
        **options,
    )


@surveyed(minutes=10)
def cod_by_year(data):
    tows, grid = (pd.read_csv(data / f"pcod/{name}.csv") for name in ("tows", "grid"))
    mesh = cf.Mesh.around(pd.concat([tows, grid])[["X", "Y"]])
    field = cf.Process(cf.SPDE(mesh)) + cf.Nested(cf.Process(cf.SPDE(mesh)))
    return cf.Model(
        "present ~ depth_scaled + depth_scaled2",
        tows,
        field=field,
        location=["X", "Y"],
        time="year",
        family="binomial",
    )


@surveyed()
def shared_component(data):
    """The model of the GeoBUGS manual, whose gamma priors on precisions are inverse gamma on variances."""
    graph = cf.Graph.read(data / "west_yorkshire/wards.gal")
    tau, Sigma = Gamma(0.5, 0.0005), Diagonal(InverseGamma(0.5, 0.0005))
    shared = cf.SharedComponent(
        cf.CAR(graph, rho=1, tau=tau) + cf.Unstructured(graph, tau=tau), name="shared"
    )
    field = shared + cf.MCAR(graph, rho=1, Sigma=Sigma) + cf.Unstructured(graph, Sigma=Sigma)
    wards = pd.read_csv(data / "west_yorkshire/cancers.csv")
    return cf.Model(
        _relative_risks("oral", "lung"),
        wards,
        field=field,
        location="id",
        family="poisson",
        priors={"beta": Flat()},
    )


@surveyed()
def ten_diseases_from_two_factors(data):
    return _many_diseases(data, 10, lambda graph: cf.Factors(cf.CAR(graph), rank=2))


def _california(data, field):
    graph = cf.Graph.read(data / "california_cancer/counties.gal")
    formulas = _relative_risks("lung", "oesophagus", "larynx", "colorectal")
    return cf.Model(
        formulas,
        pd.read_csv(data / "california_cancer/cancers.csv"),
        field=field(graph),
        location="id",
        family="poisson",
    )


@surveyed()
def four_cancers_gmcar(data):
    return _california(data, cf.GMCAR)


@surveyed()
def four_cancers_coregionalized(data):
    return _california(data, cf.CoregionalizedMCAR)


@surveyed()
def four_cancers_convolution(data):
    return _california(data, lambda graph: cf.MCAR(graph, rho=1) + cf.Unstructured(graph))


@surveyed()
def six_diseases_bym2(data):
    return _many_diseases(data, 6, cf.BYM2)


@surveyed()
def rare_counts(data):
    """A tenth of the deaths, so that most counties have none."""
    counties, graph = _sids(data)
    rng = np.random.default_rng(0)
    counties = counties.assign(
        **{f"few{year}": rng.binomial(counties[f"sid{year}"], 0.1) for year in (74, 79)}
    )
    formulas = [f"few{year} ~ offset(log(bir{year}))" for year in (74, 79)]
    return cf.Model(formulas, counties, field=cf.Leroux(graph), location="id", family="poisson")


@surveyed()
def gambia_villages(data):
    children = pd.read_csv(data / "gambia/children.csv")
    return cf.Model(
        "pos ~ s(age) + netuse + treated + (1 | village)",
        children,
        field=cf.Process(cf.Exponential()),
        location=XY,
        family="binomial",
    )


@surveyed()
def glasgow_knorr_held(data):
    graph = cf.Graph.read(data / "glasgow/glasgow.gal")
    field = cf.BYM2(graph) + cf.RandomWalk() + cf.Nested(cf.Unstructured(graph))
    panel = pd.read_csv(data / "glasgow/panel.csv")
    return cf.Model(
        "observed ~ s(jsa) + pm10 + offset(log(expected))",
        panel,
        field=field,
        location="IZ",
        time="year",
        family="poisson",
    )


@surveyed()
def house_prices_with_three_slopes(data):
    sales = (
        pd.read_csv(data / "baltimore/sales.csv")
        .eval("years = age / 20 - 1.5")
        .eval("size = sqft / 8 - 2")
        .eval("baths = nbath - 1.5")
    )
    return cf.Model(
        "log(price) ~ years + size + baths",
        sales,
        field=cf.Separable(cf.Exponential()),
        location=XY,
        varying="1 + years + size + baths",
    )


@surveyed()
def four_metals_at_eighty_sites(data):
    """Copper's noise can vanish, and a process of short range take its place."""
    formulas = [f"log({metal}) ~ sqrt(dist)" for metal in ("zinc", "lead", "copper", "cadmium")]
    return cf.Model(
        formulas, _some(data / "meuse/meuse.csv", 80), field=cf.LMC(cf.Exponential()), location=XY
    )


@surveyed()
def two_metals_with_outliers(data):
    soil, field = _some(data / "meuse/meuse.csv", 80), cf.Separable(cf.Exponential())
    return cf.Model(ZINC_AND_LEAD, soil, field=field, location=XY, family="student_t")


@surveyed()
def probit_beside_two_metals(data):
    formulas, families = [*ZINC_AND_LEAD, "lime ~ sqrt(dist)"], ["gaussian", "gaussian", "probit"]
    return cf.Model(
        formulas,
        _some(data / "meuse/meuse.csv", 70),
        field=cf.Separable(cf.Exponential()),
        location=XY,
        family=families,
    )


@surveyed()
def four_mites_counted(data):
    return _mites(data, 4, cf.Separable(cf.Exponential()), "poisson")


@surveyed()
def smoothness_and_anisotropy(data):
    field = cf.Process(cf.Matern(nu=Uniform(0.3, 2.5), anisotropy=cf.Anisotropy()))
    return cf.Model(
        "log(zinc) ~ (1 | ffreq)", pd.read_csv(data / "meuse/meuse.csv"), field=field, location=XY
    )


@surveyed()
def ozone_by_station(data):
    days = pd.read_csv(data / "ny_ozone/daily.csv").dropna().eval("warmth = max_temp / 4 - 6")
    return cf.Model("sqrt(ozone) ~ s(rh) + warmth + wind + (1 + warmth + wind | id) + (1 | date)", days)
