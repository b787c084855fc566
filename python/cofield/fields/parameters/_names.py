"""The names by which the parameters of a composite are set, reported and differentiated."""

from collections import Counter, defaultdict
from collections.abc import Container, Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import count
from typing import Any

import numpy as np

from cofield._typing import Parameter

# From a part to its child: an attribute, and a key in a list or dict, or None.
Step = tuple[str, Hashable]
# The steps to a parameter, and then its name.
Path = tuple[Any, ...]
#: A variable's name, and the index of a member within it.
Alias = tuple[str, tuple[int, ...]]


@dataclass(frozen=True)
class Variable:
    """One parameter, or the like-named parameters of sibling parts stacked along a new first axis."""

    attribute: str
    #: The names of the parts that hold it, outermost first.
    owners: tuple[str, ...]
    shape: tuple[int, ...]
    path: Path = ()
    members: tuple["Variable", ...] = ()
    labels: tuple[Any, ...] = ()
    #: For a shared parameter, what identifies it, and its places besides `path`.
    shared: str = ""
    copies: tuple[Path, ...] = ()

    def paths(self) -> list[Path]:
        return [path for member in self.members for path in member.paths()] or [self.path, *self.copies]

    def gather(self, values: Mapping[Path, Any]) -> Any:
        """The variable's value from those of its parameters."""
        if not self.members:
            return values[self.path]
        return np.array([member.gather(values) for member in self.members])

    def scatter(self, value: Parameter) -> Iterator[tuple[Path, Parameter]]:
        """Each parameter's share of a value; one number or prior goes to them all."""
        if not self.members:
            yield from ((path, value) for path in self.paths())
            return
        listed = isinstance(value, list | tuple) or np.ndim(value) > 0
        if listed and len(value) != len(self.members):
            raise ValueError(f"{self.attribute} needs {len(self.members)} entries, not {len(value)}")
        for j, member in enumerate(self.members):
            yield from member.scatter(value[j] if listed else value)

    def inside(self, owner: str, step: object) -> "Variable":
        members = tuple(member.inside(owner, step) for member in self.members)
        path, *copies = ((step, *each) for each in (self.path, *self.copies))
        return replace(self, owners=(owner, *self.owners), path=path, members=members, copies=tuple(copies))


def _spellings(variable: Variable) -> list[str]:
    """Every way to write a variable, in order of preference."""
    qualifiers = [
        *variable.owners,
        *(".".join(variable.owners[start:]) for start in range(len(variable.owners))),
    ]
    spellings = [variable.attribute, *(f"{qualifier}.{variable.attribute}" for qualifier in qualifiers)]
    return list(dict.fromkeys(spellings))


def unused_name(name: str, taken: Container[str]) -> str:
    """The name, numbered from 2 if it is taken."""
    return next(each for k in count(1) if (each := name if k == 1 else f"{name}{k}") not in taken)


@dataclass(frozen=True)
class Names:
    """Variables by name, and every spelling that finds one of them or a member of one."""

    variables: dict[str, Variable]
    aliases: dict[str, Alias]

    @staticmethod
    def shortest(found: Iterable[Variable], owner: str) -> "Names":
        """A part's variables by their shortest unique names, and every other spelling that is unique."""

        def rooted(variable: Variable) -> Variable:
            members = tuple(map(rooted, variable.members))
            return replace(variable, owners=(owner, *variable.owners), members=members)

        variables, names = [rooted(variable) for variable in found], Names({}, {})
        uses = Counter(spelling for variable in variables for spelling in _spellings(variable))
        for position, variable in enumerate(variables):
            unique = [spelling for spelling in _spellings(variable) if uses[spelling] == 1]
            name = unique[0] if unique else f"{variable.attribute}{position}"
            names.variables[name] = variable
            names.aliases.update(dict.fromkeys([name, *unique], (name, ())))
        members = defaultdict(list)
        for name, variable in names.variables.items():
            for j, member in enumerate(variable.members):
                for spelling in _spellings(member):
                    members[spelling].append((name, (j,)))
        names.aliases.update({key: at[0] for key, at in members.items() if len(at) == 1 and key not in uses})
        return names

    def find(self, key: str) -> Variable:
        if key not in self.aliases:
            matches = [name for name, variable in self.variables.items() if key in _spellings(variable)]
            problem = "is ambiguous; write one of" if matches else "is not a parameter; there are"
            raise ValueError(f"{key!r} {problem}: {', '.join(matches or self.variables) or 'none'}")
        name, index = self.aliases[key]
        return self.variables[name].members[index[0]] if index else self.variables[name]

    def gather(self, values: Mapping[Path, Any]) -> "Named":
        """The variables all of whose parameters have a value."""
        named = Named(self.aliases)
        for name, variable in self.variables.items():
            if all(values.get(path) is not None for path in variable.paths()):
                named[name] = variable.gather(values)
        return named

    def gradients(self, partials: Mapping[Path, Any]) -> "Named":
        """As `gather`, except that a shared parameter has the sum over its places."""
        named = self.gather(partials)
        for name, variable in self.variables.items():
            if variable.copies and name in named:
                named[name] = sum(partials[path] for path in variable.paths())
        return named


class Named(dict[str, Any]):
    """Values by parameter name, in which a qualified name such as "nugget.T" works too."""

    def __init__(self, aliases: Mapping[str, Alias] | None = None) -> None:
        super().__init__()
        self.aliases = aliases or {}

    def __missing__(self, key: str) -> Any:
        name, index = self.aliases.get(key, (key, ()))
        if name not in self:
            raise KeyError(key)
        return self[name][index] if index else self[name]
