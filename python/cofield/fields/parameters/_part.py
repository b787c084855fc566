"""The base of everything that has parameters: fields, correlations and interactions."""

import dataclasses
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Iterator, Mapping
from functools import cache
from typing import Any, ClassVar, Self, TypeVar, cast, dataclass_transform

import numpy as np

from cofield._cells import labels_of
from cofield._memo import Memo
from cofield._notebook import Printed
from cofield._typing import Parameter
from cofield.fields.parameters._domains import Domain, is_estimated
from cofield.fields.parameters._names import Named, Names, Path, Step, Variable
from cofield.fields.parameters._scales import Scales
from cofield.fields.parameters._shared import Shared, identity_of
from cofield.priors._base import describe


@cache
def _argument_names(kind: Any) -> list[str]:
    return [field.name for field in dataclasses.fields(kind)]


@dataclass_transform(eq_default=False, field_specifiers=(dataclasses.field,))
@dataclasses.dataclass(eq=False, repr=False)
class Part(Printed):
    """An immutable building block with named parameters.

    A subclass lists its constructor's arguments as annotations, as a dataclass does, and returns from
    `domains` those that are parameters. Arguments that hold other parts, alone or in a list or dict, make
    it a composite.
    """

    name: str | None = dataclasses.field(default=None, kw_only=True)
    #: Whether like-named parameters of the parts in a list or dict form one variable with an axis.
    _stacks: ClassVar[bool] = False
    #: The arguments that were given as `Shared`. An annotation would make this an argument too.
    _shared = cast(tuple[tuple[str, Shared], ...], ())

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        dataclasses.dataclass(cls, eq=False, repr=False)

    def __post_init__(self) -> None:
        if self.name is not None and (not isinstance(self.name, str) or "." in self.name or not self.name):
            raise ValueError(f"name must be a text without dots, not {self.name!r}")
        #: Work that does not depend on the parameters. Copies made by `at` share it.
        self._memo = Memo()
        self._bound_p: int | None = None
        self._scales: Scales | None = None
        #: The names of the components, where a parameter came with them.
        self._labels: list[str] = []
        self._validate(self.domains())
        # A bound part's shared parameters have each place's default until the model ties them.
        if any(part._shared and part._scales is None for part in descendants(self)):
            stated_shares([self])

    def domains(self) -> dict[str, Domain]:
        """The valid values of each of this part's own parameters."""
        return {}

    def _check(self) -> None:
        """Refuses parameters that are valid one by one but not together. Some may still be priors."""

    def _sizes(self) -> dict[str, int | None]:
        """What each argument implies about the number of components."""
        sizes = {key: domain.components(getattr(self, key)) for key, domain in self.domains().items()}
        return sizes | {f"{type(child).__name__} {step}": child.p for step, child in children(self)}

    @property
    def p(self) -> int | None:
        """The number of components, or None until a parameter or a model fixes it."""
        return self._p

    def _validate(self, changed: Mapping[str, object]) -> None:
        kind = type(self).__name__
        for key, domain in self.domains().items():
            if key in changed:
                if isinstance(shared := getattr(self, key), Shared):
                    self._shared = (*(pair for pair in self._shared if pair[0] != key), (key, shared))
                    setattr(self, key, shared.prior)
                if (labels := labels_of(getattr(self, key))) is not None:
                    self._labels = list(map(str, labels))
                setattr(self, key, domain.check(f"{kind}'s {key}", getattr(self, key)))
        if self._shared and (lost := {key for key, _ in self._shared} - self.domains().keys()):
            raise ValueError(f"{kind} has no default for a shared {min(lost)}; give Shared a prior")
        sizes = {key: size for key, size in (self._sizes() | {"the model": self._bound_p}).items() if size}
        if len(set(sizes.values())) > 1:
            listed = ", ".join(f"{size} for {key.partition(' (')[0]}" for key, size in sizes.items())
            raise ValueError(f"{kind} needs one number of components, but has {listed}")
        self._p = next(iter(sizes.values()), None)
        self._check()

    def _arguments(self) -> dict[str, Any]:
        fields = sorted(dataclasses.fields(self), key=lambda field: field.name == "name")
        arguments = {field.name: getattr(self, field.name) for field in fields if field.init}
        return arguments | {
            key: dataclasses.replace(shared, prior=getattr(self, key)) for key, shared in self._shared
        }

    def _label(self, key: Any) -> Hashable:
        """The label of a stacked child on its axis."""
        return key if isinstance(key, int) else str(key)

    def at(self, values: Mapping[str, Parameter] | None = None, /, **named: Parameter) -> Self:
        """A cheap copy with other parameters, which shares all work done on the graph or mesh.

        Give a qualified name in a dict: `field.at({"nugget.T": N})`.
        """
        given = {**(values or {}), **named}
        names = names_of(self)
        changes = {
            path: item for key, value in given.items() for path, item in names.find(key).scatter(value)
        }
        return with_values(self, changes, check=True)

    @property
    def parameters(self) -> Named:
        """The fixed parameters by name."""
        values = {path: value for path, _, _, value in parameters_of(self) if not is_estimated(value)}
        return names_of(self).gather(values)

    def _require_fixed(self) -> None:
        free = {path for path, _, _, value in parameters_of(self) if is_estimated(value)}
        if free:
            names = [
                name for name, variable in names_of(self).variables.items() if free & {*variable.paths()}
            ]
            raise ValueError(
                f"{type(self).__name__} has no value for {', '.join(names)}: give numbers, here or through "
                ".at(...), or estimate them in a Model"
            )

    def _may_be_indefinite(self) -> bool:
        """Whether a user's own formula gives the covariance, which nothing then proves to be valid."""
        return False

    def _review(self) -> None:
        for _, child in children(self):
            child._review()

    def _scales_for(self, step: Step, scales: Scales) -> Scales:
        """The scales that a child's default priors follow."""
        return scales

    def _bind(self, scales: Scales) -> Self:
        if self.p not in (None, scales.p):
            raise ValueError(
                f"{type(self).__name__} has {self.p} component(s) but the model needs {scales.p}: one for "
                "each formula, or for each varying coefficient"
            )
        changes: dict[Any, Any] = {
            step: child._bind(self._scales_for(step, scales)) for step, child in children(self)
        }
        changes |= {
            key: domain.complete(getattr(self, key), scales) for key, domain in self.domains().items()
        }
        copy = copied(self, changes | {"_bound_p": scales.p, "_scales": scales})
        copy._validate(changes)
        return copy

    def __repr__(self) -> str:
        defaults = {field.name: field.default for field in dataclasses.fields(self)}
        shown = {key: value for key, value in self._arguments().items() if value is not defaults[key]}
        return (
            f"{type(self).__name__}({', '.join(f'{key}={describe(value)}' for key, value in shown.items())})"
        )


P = TypeVar("P", bound=Part)


def children(part: Part) -> Iterator[tuple[Step, Part]]:
    for attribute in _argument_names(type(part)):  # type: ignore[arg-type]
        value = getattr(part, attribute)
        if isinstance(value, Part):
            yield (attribute, None), value
        elif isinstance(value, list | tuple | dict):
            items = value.items() if isinstance(value, dict) else enumerate(value)
            yield from (((attribute, key), item) for key, item in items if isinstance(item, Part))


def descendants(part: Part) -> Iterator[Part]:
    """This part and every part within it."""
    yield part
    for _, child in children(part):
        yield from descendants(child)


def copied(part: P, changes: Mapping[Any, object]) -> P:
    """An unchecked copy; a key is a parameter's name or a child's step."""
    # Samplers make a copy for every proposal, and this is far quicker than copy.copy.
    copy = object.__new__(type(part))
    state = copy.__dict__
    state.update(part.__dict__)
    for key, value in changes.items():
        if isinstance(key, str):
            state[key] = value
        elif key[1] is None:
            state[key[0]] = value
        else:
            holder = state[key[0]]
            state[key[0]] = dict(holder) if isinstance(holder, dict) else list(holder)
            state[key[0]][key[1]] = value
    return copy


def with_values(part: P, values: Mapping[Path, object], check: bool = False) -> P:
    """A copy with new values at these paths. Samplers, whose values are valid, skip the checks."""
    changes: dict[Any, object] = {}
    deeper: dict[Step, dict[Path, object]] = defaultdict(dict)
    for path, value in values.items():
        if len(path) == 1:
            changes[path[0]] = value
        else:
            deeper[path[0]][path[1:]] = value
    for (attribute, key), inner in deeper.items():
        child = getattr(part, attribute)
        changes[attribute, key] = with_values((child if key is None else child[key]), inner, check)
    copy = copied(part, changes)
    if check:
        copy._validate(changes)
    return copy


def names_of(part: Part) -> Names:
    layout = tuple(
        (domain.shape(value, owner.p or 0), owner._shared) for _, owner, domain, value in parameters_of(part)
    )

    def build() -> Names:
        return Names.shortest([*_variables(part, part.p or 1), *_shared_variables(part)], owner_name(part))

    return part._memo.get(("names", layout), build)


def shared_in(part: Part, key: str) -> Shared | None:
    return dict(part._shared).get(key)


def stated_shares(parts: Iterable[Part]) -> dict[str, Parameter]:
    """The value or prior of each shared parameter. It must be the same wherever it is stated."""
    stated: dict[str, Parameter] = {}
    for path, owner, _, value in (each for part in parts for each in parameters_of(part)):
        if (shared := shared_in(owner, path[-1])) is not None and value is not None:
            first = stated.setdefault(identity_of(shared), value)
            if (
                (describe(first) != describe(value))
                if is_estimated(value) or is_estimated(first)
                else not np.array_equal(np.asarray(first), value)
            ):
                raise ValueError(
                    f"the shared parameter {shared.name or path[-1]!r} must be the same in each place, but "
                    f"is {describe(first)} in one and {describe(value)} in another"
                )
    return stated


def _shared_variables(part: Part) -> list[Variable]:
    found: dict[str, Variable] = {}
    for path, owner, domain, value in parameters_of(part):
        if (shared := shared_in(owner, path[-1])) is None:
            continue
        if (first := found.get(key := identity_of(shared))) is not None:
            found[key] = dataclasses.replace(first, copies=(*first.copies, path))
        else:
            shape = domain.shape(value, owner.p or part.p or 1)
            found[key] = Variable(shared.name or path[-1], ("shared",), shape, path, shared=key)
    return list(found.values())


def parameters_of(part: Part, path: Path = ()) -> Iterator[tuple[Path, Part, Domain, Parameter]]:
    """The path, owner, domain and value of every parameter in the composite."""
    for attribute, domain in part.domains().items():
        yield (*path, attribute), part, domain, getattr(part, attribute)
    for step, child in children(part):
        yield from parameters_of(child, (*path, step))


def owner_name(part: Part) -> str:
    return part.name or type(part).__name__.lower()


def _variables(part: Part, p: int) -> list[Variable]:
    """The part's variables, with owners and paths that start below it."""
    p = part.p or p
    found = [
        Variable(attribute, (), domain.shape(getattr(part, attribute), p), (attribute,))
        for attribute, domain in part.domains().items()
        if shared_in(part, attribute) is None
    ]
    steps = list(children(part))
    names = [owner_name(child) for _, child in steps]
    counts, seen = Counter(names), Counter[str]()
    siblings = defaultdict(list)
    for (step, child), name in zip(steps, names, strict=True):
        seen[name] += 1
        owner = name if counts[name] == 1 else f"{name}{seen[name]}"
        inner = _variables(child, p)
        for position, variable in enumerate(inner):
            alone = sum(other.attribute == variable.attribute for other in inner) == 1
            rank = (
                0 if alone else sum(other.attribute == variable.attribute for other in inner[:position]) + 1
            )
            group = (step[0], variable.attribute, variable.shape, rank) if part._stacks else (step, position)
            label = part._label(step[1]) if counts[name] > 1 or child.name is None else name
            siblings[group].append((label, variable.inside(owner, step)))
    for pairs in siblings.values():
        labels, members = zip(*pairs, strict=True)
        first = members[0]
        if len(members) > 1:
            shared = tuple(name for name in first.owners if all(name in other.owners for other in members))
            shape = (len(members), *first.shape)
            first = Variable(first.attribute, shared, shape, members=members, labels=labels)
        found.append(first)
    return found
