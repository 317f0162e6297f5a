"""Which columns a ``Moments`` has: their names, and which of them are targets."""

from collections import Counter
from collections.abc import Iterable, Sequence
from numbers import Integral
from typing import Any, NamedTuple

from distsparse.base.errors import InputError, listed

Choice = str | int | Iterable[str | int] | None  # columns by name or by number
Names = tuple[str | None, ...]  # a column without a name has None


class Columns(NamedTuple):
    """The names of the features and of the targets, in the order in which the moments hold them."""

    features: Names
    targets: Names

    @classmethod
    def of(cls, n_features: int, features: Sequence[str] | None = None, target: str | None = None) -> "Columns":
        """Return the columns of a model with one target."""
        return cls((None,) * n_features if features is None else tuple(features), (target,))

    @property
    def names(self) -> Names:
        return self.features + self.targets

    def matched(self, other: "Columns") -> "Columns":
        """Return the columns of a sum of moments, or raise if they differ. A column without a name matches any."""
        if self == other:
            return self
        return Columns(
            _matched("feature", self.features, other.features), _matched("target", self.targets, other.targets)
        )

    def chosen(self, features: Choice, targets: Choice) -> tuple["Columns", list[int]]:
        """Return the columns that ``Moments.select`` keeps, and their present numbers."""
        names = self.names
        inputs = [] if features is None else self._numbers("features", features)
        outputs = [] if targets is None else self._numbers("targets", targets)
        if features is None:
            inputs = sorted({*range(len(self.features))} - {*outputs})
        if targets is None:
            outputs = sorted({*range(len(self.features), len(names))} - {*inputs})
        for role, numbers in (("feature", inputs), ("target", outputs)):
            if not numbers:
                raise InputError(f"this selection leaves no {role}; name at least one in {role}s")
        for number, count in Counter(inputs + outputs).items():
            if count > 1:
                raise InputError(f"column {names[number] or number!r} is selected twice; it can have only one place")
        return Columns(tuple(names[k] for k in inputs), tuple(names[k] for k in outputs)), inputs + outputs

    def _numbers(self, argument: str, choice: Any) -> list[int]:
        names = self.names
        counts, number_of = Counter(names), {name: number for number, name in enumerate(names)}
        numbers = []
        for column in [choice] if isinstance(choice, str) or not isinstance(choice, Iterable) else choice:
            if (
                isinstance(column, Integral)
                and not isinstance(column, bool)
                and -len(names) <= int(column) < len(names)
            ):
                numbers.append(int(column) % len(names))
            elif not isinstance(column, str):
                raise InputError(f"{argument} must be names, or numbers from 0 to {len(names) - 1}, not {column!r}")
            elif counts[column] > 1:
                raise InputError(f"{counts[column]} columns are named {column!r}; select one by its number")
            elif not counts[column]:
                known = [name for name in names if name is not None]
                cure = f"the named ones are {listed(known)}" if known else "they have no names, so select by number"
                raise InputError(f"these moments have no column {column!r}; {cure}")
            else:
                numbers.append(number_of[column])
        return numbers


def all_named(names: Names) -> list[str] | None:
    """Return the names as a list, or None if some column has none."""
    return None if None in names else [str(name) for name in names]


def _matched(role: str, first: Names, second: Names) -> Names:
    clashes = [(a, b) for a, b in zip(first, second, strict=False) if None not in (a, b) and a != b]
    if len(first) == len(second) and not clashes:
        return tuple(b if a is None else a for a, b in zip(first, second, strict=True))

    named_first, named_second = all_named(first), all_named(second)
    if named_first and named_second and (unshared := {*named_first} ^ {*named_second}):
        sides = {"first": named_first, "second": named_second}
        only = {side: [name for name in names if name in unshared] for side, names in sides.items()}
        cause = ", and ".join(f"only the {side} has {listed(names)}" for side, names in only.items() if names)
    elif len(first) != len(second):
        cause = f"the first has {len(first):,} and the second {len(second):,}"
    else:
        cause = f"the first has {clashes[0][0]} where the second has {clashes[0][1]}"
    raise InputError(
        f"these moments cannot be added, because their {role}s differ: {cause}; "
        "use select to give both the same columns in the same order"
    )
