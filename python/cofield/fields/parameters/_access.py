"""What models, solvers and kriging need of a part, beyond the public methods that users call."""

from collections.abc import Callable, Iterator
from typing import Any

from cofield._memo import Memo
from cofield._slips import warn
from cofield._typing import Array, Numbers
from cofield.fields.parameters._domains import Domain
from cofield.fields.parameters._names import Path
from cofield.fields.parameters._part import (
    P,
    Part,
    children,
    copied,
    descendants,
    parameters_of,
    with_values,
)
from cofield.fields.parameters._scales import Scales
from cofield.space import Mesh


def meshes_in(part: Part) -> Iterator[Mesh]:
    for each in descendants(part):
        yield from (value for value in each._arguments().values() if isinstance(value, Mesh))


def gradient_of(part: P, function: Callable[[P], float]) -> dict[Path, Numbers | None]:
    """The gradient of a cheap, smooth function of the part, for each parameter that has one."""

    def partial(path: Path, domain: Domain, value: Any) -> float | Array | None:
        return domain.gradient(lambda moved: function(with_values(part, {path: moved})), value)

    return {path: partial(path, domain, value) for path, _, domain, value in parameters_of(part)}


def bind(part: P, scales: Scales) -> P:
    """The part as a model uses it: with p known, and default priors for whatever was left out."""
    return part._bind(scales)


def scales_of(part: Part) -> Scales:
    """Those to which a bound part's default priors were scaled."""
    assert part._scales is not None
    return part._scales


def require_fixed(part: Part) -> None:
    part._require_fixed()


def review_estimates(part: Part) -> None:
    """Warns if the parameters, at a fit's estimates, are beyond what the part can represent."""
    part._review()


def may_be_indefinite(part: Part) -> bool:
    return any(each._may_be_indefinite() for each in descendants(part))


def arguments_of(part: Part) -> dict[str, Any]:
    """The constructor's arguments for the same part."""
    return part._arguments()


def memo_of(part: Part) -> Memo:
    """The cache that a part shares with its copies."""
    return part._memo


def with_labels(part: P, names: list[str]) -> P:
    """A copy that remembers which variable each of its components is."""
    return copied(part, {"_labels": names})


def warn_if_labelled_otherwise(part: Part, names: list[str]) -> None:
    for each in descendants(part):
        if each._labels != names and sorted(each._labels) == sorted(names):
            warn(
                f"{type(each).__name__} has its components in the order {each._labels}, but they are matched "
                f"by position with {names}; put them in one order"
            )
            return


def mapped_parts(part: P, change: Callable[[Part], Part]) -> P:
    """A copy in which every part within has gone through `change`."""
    changed = change(copied(part, {step: mapped_parts(child, change) for step, child in children(part)}))
    assert isinstance(changed, type(part))
    return changed
