"""The base of everything that has parameters: fields, correlations and interactions."""

import dataclasses
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from functools import cache
from typing import Any, ClassVar, Self, dataclass_transform

from cofield._notebook import Printed
from cofield._typing import Parameter
from cofield.fields._domains import Domain, is_estimated
from cofield.fields._locations import Memo, Scales
from cofield.fields._names import Named, Names, Path
from cofield.priors._base import describe
from cofield.space import Mesh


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
    #: Whether those parts explain different data, so that a sampler moves each one's parameters alone.
    _separates: ClassVar[bool] = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        dataclasses.dataclass(cls, eq=False, repr=False)

    def __post_init__(self) -> None:
        if self.name is not None and (not isinstance(self.name, str) or "." in self.name or not self.name):
            raise ValueError(f"name must be a text without dots, not {self.name!r}")
        #: Work that does not depend on the parameters. Copies made by `at` share it.
        self._memo = Memo()
        self._bound_p: int | None = None
        self._validate(self.domains())

    def domains(self) -> dict[str, Domain]:
        """The valid values of each of this part's own parameters."""
        return {}

    def _check(self) -> None:
        """Refuses parameters that are valid one by one but not together. Some may still be priors."""

    def _sizes(self) -> dict[str, int | None]:
        """What each argument implies about the number of components."""
        sizes = {key: domain.components(getattr(self, key)) for key, domain in self.domains().items()}
        return sizes | {f"{type(child).__name__} {step}": child.p for step, child in self._children()}

    @property
    def p(self) -> int | None:
        """The number of components, or None until a parameter or a model fixes it."""
        return self._p

    def _validate(self, changed: Mapping[str, Any]) -> None:
        kind = type(self).__name__
        for key, domain in self.domains().items():
            if key in changed:
                setattr(self, key, domain.check(f"{kind}'s {key}", getattr(self, key)))
        sizes = {key: size for key, size in (self._sizes() | {"the model": self._bound_p}).items() if size}
        if len(set(sizes.values())) > 1:
            listed = ", ".join(f"{size} for {key.partition(' (')[0]}" for key, size in sizes.items())
            raise ValueError(f"{kind} needs one number of components, but has {listed}")
        self._p = next(iter(sizes.values()), None)
        self._check()

    def _arguments(self) -> dict[str, Any]:
        fields = sorted(dataclasses.fields(self), key=lambda field: field.name == "name")
        return {field.name: getattr(self, field.name) for field in fields if field.init}

    def _children(self) -> Iterator[tuple[tuple[str, Any], "Part"]]:
        for attribute in _argument_names(type(self)):  # type: ignore[arg-type]
            value = getattr(self, attribute)
            if isinstance(value, Part):
                yield (attribute, None), value
            elif isinstance(value, list | tuple | dict):
                items = value.items() if isinstance(value, dict) else enumerate(value)
                yield from (((attribute, key), item) for key, item in items if isinstance(item, Part))

    def _descendants(self) -> Iterator["Part"]:
        """This part and every part within it."""
        yield self
        for _, child in self._children():
            yield from child._descendants()

    def _meshes(self) -> Iterator[Mesh]:
        for part in self._descendants():
            yield from (value for value in part._arguments().values() if isinstance(value, Mesh))

    def _label(self, key: Any) -> Any:
        """The label of a stacked child on its axis."""
        return key if isinstance(key, int) else str(key)

    def _copy(self, changes: Mapping[Any, Any]) -> Self:
        """An unchecked copy; a key is a parameter's name or a child's step."""
        copy = object.__new__(type(self))
        state = copy.__dict__
        state.update(self.__dict__)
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

    def _with(self, values: Mapping[Path, Any], check: bool = False) -> Self:
        """A copy with new values at these paths. Samplers, whose values are valid, skip the checks."""
        changes: dict[Any, Any] = {}
        deeper: dict[Any, dict[Path, Any]] = defaultdict(dict)
        for path, value in values.items():
            if len(path) == 1:
                changes[path[0]] = value
            else:
                deeper[path[0]][path[1:]] = value
        for (attribute, key), inner in deeper.items():
            child = getattr(self, attribute)
            changes[attribute, key] = (child if key is None else child[key])._with(inner, check)
        copy = self._copy(changes)
        if check:
            copy._validate(changes)
        return copy

    def at(self, values: Mapping[str, Parameter] | None = None, /, **named: Parameter) -> Self:
        """A cheap copy with other parameters, which shares all work done on the graph or mesh.

        Give a qualified name in a dict: `field.at({"nugget.T": N})`.
        """
        given = {**(values or {}), **named}
        names = self._names()
        changes = {
            path: item for key, value in given.items() for path, item in names.find(key).scatter(value)
        }
        return self._with(changes, check=True)

    def _names(self) -> Names:
        shapes = tuple(domain.shape(value, part.p or 0) for _, part, domain, value in self._parameters())
        return self._memo.get(("names", shapes), lambda: Names(self))

    def _parameters(self, path: Path = ()) -> Iterator[tuple[Path, "Part", Domain, Parameter]]:
        """The path, owner, domain and value of every parameter in the composite."""
        for attribute, domain in self.domains().items():
            yield (*path, attribute), self, domain, getattr(self, attribute)
        for step, child in self._children():
            yield from child._parameters((*path, step))

    def _separate_part(self, path: Path) -> Path:
        """The path of the separate part that a parameter is in, or () if there is none."""
        if len(path) == 1:
            return ()
        inner = dict(self._children())[path[0]]._separate_part(path[1:])
        return (path[0], *inner) if inner or (self._separates and path[0][1] is not None) else ()

    @property
    def parameters(self) -> Named:
        """The fixed parameters by name."""
        values = {path: value for path, _, _, value in self._parameters() if not is_estimated(value)}
        return self._names().gather(values)

    def _require_fixed(self) -> None:
        free = {path for path, _, _, value in self._parameters() if is_estimated(value)}
        if free:
            names = [name for name, variable in self._names().variables.items() if free & {*variable.paths()}]
            raise ValueError(
                f"{type(self).__name__} has no value for {', '.join(names)}: give numbers, here or through "
                ".at(...), or estimate them in a Model"
            )

    def _gradient(self, function: Callable[[Self], float]) -> dict[Path, Any]:
        """The gradient of a cheap, smooth function of the part, for each parameter that has one."""

        def partial(path: Path, domain: Domain, value: Any) -> Any:
            return domain.gradient(lambda moved: function(self._with({path: moved})), value)

        return {path: partial(path, domain, value) for path, _, domain, value in self._parameters()}

    def _review(self) -> None:
        """Warns if the parameters, at a fit's estimates, are beyond what the part can represent."""
        for _, child in self._children():
            child._review()

    def _scales_for(self, step: tuple[str, Any], scales: Scales) -> Scales:
        """The scales that a child's default priors follow."""
        return scales

    def _bind(self, scales: Scales) -> Self:
        """The part as a model uses it: with p known, and default priors for whatever was left out."""
        if self.p not in (None, scales.p):
            raise ValueError(
                f"{type(self).__name__} has {self.p} component(s) but the model needs {scales.p}: one for "
                "each formula, or for each varying coefficient"
            )
        changes: dict[Any, Any] = {
            step: child._bind(self._scales_for(step, scales)) for step, child in self._children()
        }
        changes |= {
            key: domain.complete(getattr(self, key), scales) for key, domain in self.domains().items()
        }
        bound = self._copy(changes | {"_bound_p": scales.p, "_scales": scales})
        bound._validate(changes)
        return bound

    def __repr__(self) -> str:
        defaults = {field.name: field.default for field in dataclasses.fields(self)}
        shown = {key: value for key, value in self._arguments().items() if value is not defaults[key]}
        return (
            f"{type(self).__name__}({', '.join(f'{key}={describe(value)}' for key, value in shown.items())})"
        )
