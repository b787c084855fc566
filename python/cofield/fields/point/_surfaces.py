"""Values that vary over the locations, which a user gives as a covariate's name or as a function."""

import inspect
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeGuard, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from cofield._typing import Array, Mask
from cofield.fields.core._contract import TIME, Support
from cofield.fields.parameters._domains import Domain, Real, is_estimated
from cofield.fields.parameters._part import Part, copied
from cofield.fields.parameters._scales import Scales
from cofield.space._ids import listing
from cofield.space._locations import Locations

SurfaceLike = str | Callable[..., ArrayLike]
P = TypeVar("P", bound=Part)


def is_surface(value: object) -> TypeGuard[SurfaceLike]:
    return isinstance(value, str) or callable(value)


def require_surface(label: str, surface: object) -> None:
    if not is_surface(surface):
        raise TypeError(f"{label} must be a covariate's name or a function of the sites, not {surface!r}")


def takes_theta(surface: Any) -> bool:
    """Whether the surface is a function that needs an argument `theta`."""
    try:
        argument = inspect.signature(surface).parameters.get("theta")
    except (TypeError, ValueError):
        return False
    return argument is not None and argument.default is argument.empty


def theta_domain(owner: Any, surfaces: Sequence[object]) -> dict[str, Domain]:
    """That of the owner's `theta`, if one of its functions takes it."""
    kind, wanted = type(owner).__name__, owner._memo.get("theta", lambda: any(map(takes_theta, surfaces)))
    if wanted and owner.theta is None:
        raise ValueError(
            f"{kind} has a function of theta, so give theta=: a number, a prior or a list of them"
        )
    if not wanted and owner.theta is not None:
        raise ValueError(f"{kind} was given theta, but no function with an argument of that name")
    listed = isinstance(owner.theta, list | tuple) or np.ndim(owner.theta)
    return {"theta": Real(length=len(owner.theta) if listed else None)} if wanted else {}


def given_theta(owner: Any, surface: Any) -> Any:
    """The surface at its owner's `theta`."""
    return (
        partial(surface, theta=owner.theta) if owner.theta is not None and takes_theta(surface) else surface
    )


def at_typical_theta(owner: P, scales: Scales) -> P:
    """The owner with its `theta`, if that is estimated, at the centre of its prior."""
    domain, theta = owner.domains().get("theta"), getattr(owner, "theta", None)
    if domain is None or not is_estimated(theta):
        return owner
    coordinates = domain.coordinates(domain.complete(theta, scales), scales)
    centre = coordinates.centre()
    return copied(
        owner, {"theta": coordinates.constrain(np.zeros(coordinates.size))[0] if centre is None else centre}
    )


def takes_time(surface: Any) -> bool:
    """Whether the surface is a function that needs a second argument, besides any `theta`."""
    try:
        inspect.signature(surface).bind(None, **{"theta": None} if takes_theta(surface) else {})
    except TypeError:
        return callable(surface)
    except ValueError:
        pass
    return False


def support_of(surfaces: Sequence[object]) -> Support:
    """What these surfaces need of a location, besides its place."""
    named = Support(covariates=tuple(surface for surface in surfaces if isinstance(surface, str)))
    return named | (TIME if any(map(takes_time, surfaces)) else Support())


def evaluate(label: str, surface: SurfaceLike, where: Locations) -> Array:
    """A covariate, or f(sites) or f(sites, time). On a graph, f takes the areas' positions for sites."""
    if isinstance(surface, str):
        if surface not in where.covariates:
            raise ValueError(
                f"{label} is the covariate {surface!r}, so in place of the sites give "
                f"cf.Locations(sites, covariates={{{surface!r}: values}})"
            )
        return where.covariates[surface]
    places = where.areas if where.sites is None else where.sites
    if takes_time(surface) and where.time is None:
        raise ValueError(f"{label} is a function of sites and times, so it needs times: give time=")
    values = np.array(surface(places, where.time) if takes_time(surface) else surface(places), dtype=float)
    if values.shape[:1] != (len(where),):
        raise ValueError(f"{label} must give a row for each of {len(where)} locations, not {values.shape}")
    _refuse(label, "finite", ~np.isfinite(values), where, surface)
    return values


def positive(label: str, surface: SurfaceLike, where: Locations, p: int) -> Array:
    """A positive surface as an (n, 1) or (n, p) array."""
    values = evaluate(label, surface, where)
    if values.shape[1:] not in ((), (1,), (p,)):
        raise ValueError(f"{label} must give 1 or {p} value(s) for each location, not shape {values.shape}")
    named = f"{label} {surface!r}" if isinstance(surface, str) else label
    _refuse(named, "positive", values <= 0, where, surface)
    return values[:, None] if values.ndim == 1 else values


def one_each(owner: Any, label: str, surface: SurfaceLike, where: Locations, is_positive: bool) -> Array:
    """A surface's one value at each location, at its owner's `theta`."""

    def build() -> Array:
        given = given_theta(owner, surface)
        values = positive(label, given, where, 1) if is_positive else evaluate(label, given, where)
        if values.size != len(where):
            raise ValueError(f"{label} must give one value for each location, not shape {values.shape}")
        return values.ravel()

    return owner._memo.beside(where.memo).get(label, build, [owner.theta])


def _refuse(label: str, wanted: str, bad: Mask, where: Locations, surface: SurfaceLike) -> None:
    if bad.any():
        rows = np.flatnonzero(bad.reshape(len(bad), -1).any(axis=1))
        at = listing(rows) if where.sites is None else listing(map(str, where.sites[rows].tolist()))
        # A sampler takes this kind of ValueError to mean that the parameters are outside their valid range.
        error = np.linalg.LinAlgError if "theta" in getattr(surface, "keywords", ()) else ValueError
        raise error(f"{label} must be {wanted}, but is not at the location(s) {at}")
