"""What is asked of one source, as far as that decides which columns it shows."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import cached_property

from distsparse.sources.columns import ColumnSelection, Design, folded
from distsparse.sources.formats.damage import SkippedLines
from distsparse.sources.formats.options import TextFormat


@dataclass(frozen=True)
class Request:
    label: str  # the source's name in messages
    text: TextFormat
    selection: ColumnSelection
    notify: Callable[[str], None] = lambda _: None
    live: bool = False
    # A label is a column of text that may tell what a row is a reading of. Some, such as @file, are otherwise shown
    # only when a flag names them.
    shows_labels: bool = False
    skipped: SkippedLines | None = None  # Under --skip-damaged, this counts a file's skipped lines.

    @cached_property
    def asked(self) -> set[str]:
        """The folded names of all columns that a flag names, or that the stored run has."""
        return set(map(folded, (*self.selection.named, *self.selection.stored)))

    def quiet(self) -> "Request":
        """Return the request for a second reading, which gives no notices."""
        skipped = self.skipped and SkippedLines(self.label, lambda _: None)
        return replace(self, notify=lambda _: None, skipped=skipped)

    def for_design(self, design: Design) -> "Request":
        """Return the request once the model's columns have been chosen."""
        return replace(self, selection=replace(self.selection, stored=(*self.selection.stored, *design.columns)))

    def for_labels(self, design: Design) -> "Request":
        """Return the request for a second reading of the model's columns, with all labels."""
        request = self.for_design(design).quiet()
        if design.pivot:  # The names are then searched only until these are found.
            request = replace(request, selection=replace(request.selection, target=design.target, features=()))
        return replace(request, shows_labels=True)

    def shows(self, name: str) -> bool:
        """Return whether the source is to have this column, which is not among its own cells."""
        return self.shows_labels or folded(name) in self.asked or folded(name) in map(folded, self.selection.pivot)

    def in_header(self, added: Collection[str]) -> list[str]:
        """Return the names that the table itself is expected to have, given the columns that are ``added`` to it."""
        selection, others = self.selection, set(map(folded, added))
        names = [*selection.pivot, *selection.reserved] if selection.pivot else selection.named
        return [name for name in names if folded(name) not in others]

    @property
    def wants_no_others(self) -> bool:
        """Whether the model can have none of the table's columns but those that are named."""
        return self.selection.names_all or bool(self.selection.pivot)
