"""The columns of a frame or a dict, by name."""

import collections
import difflib
from collections.abc import Hashable, Mapping, Sequence

from halfwidth._inputs import tables
from halfwidth._inputs.tables import Table


def names_of(table: Table) -> list[Hashable]:
    return list(table) if isinstance(table, Mapping) else tables.column_labels(table)


def index_names(table: Table) -> list[Hashable]:
    return [x for x in table.index.names if x is not None] if hasattr(table, "iloc") else []


def column(sample: Sequence[Table], name: Hashable, argument: str) -> Table:
    """From the first of the tables that has it. A level of a pandas index counts too."""
    for table in sample:
        if hasattr(type(table), "collect"):
            raise TypeError("data is a lazy frame; call its collect() first")
        if (count := names_of(table).count(name)) > 1:
            raise ValueError(f"the data have {count} columns named {name!r}; rename one")
        if count:
            return table[name]
        if name in index_names(table):
            return table.index.get_level_values(name)
    names = [own for table in sample for own in names_of(table)]
    texts = {str(own).casefold(): own for own in names}
    if nearest := difflib.get_close_matches(str(name).casefold(), texts, 1):
        hint = f"did you mean {texts[nearest[0]]!r}?"
    elif names:
        hint = f"its columns are {names!r:.200}"
    else:
        hint = "pass a frame or a dict, or else a label for each row instead"
    raise ValueError(f"{argument} names the column {name!r}, which the data do not have; {hint}")


def selected(table: Table, names: Sequence[Hashable]) -> Table:
    """One column as it is, or several as a dict in this order."""
    found = collections.OrderedDict((name, column([table], name, "of()")) for name in names)
    return found if len(names) > 1 else found[names[0]]


def without(table: Table, names: Sequence[Hashable], argument: str) -> Table:
    others = [name for name in names_of(table) if name not in names]
    if len(others) == len(names_of(table)):
        return table
    if not others:
        raise ValueError(
            f"{argument} names every column of a table, so nothing is left to estimate"
        )
    if isinstance(table, Mapping):
        return tables.mapping_like(table, [(name, table[name]) for name in others])
    return table.select(others) if hasattr(table, "num_rows") else table[others]
