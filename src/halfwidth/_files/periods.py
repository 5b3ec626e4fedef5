"""pandas' periods, which Parquet holds as bare counts since 1970."""

import json

import pyarrow as pa

from halfwidth._files.source import InputError, quoted


def as_text(cells: pa.Array, field: pa.Field) -> pa.Array:
    """Periods as pandas prints them, such as 2024-01. Any other column is left as it is."""
    if getattr(field.type, "extension_name", None) == "pandas.period":
        cells, description = cells.storage, field.type.__arrow_ext_serialize__()
    elif (field.metadata or {}).get(b"ARROW:extension:name") == b"pandas.period":
        description = field.metadata.get(b"ARROW:extension:metadata", b"")
    else:
        return cells
    coded = cells.dictionary_encode()
    try:
        import pandas as pd

        frequency = json.loads(description)["freq"]
        labels = pd.PeriodIndex.from_ordinals(coded.dictionary.to_numpy(), freq=frequency)
    except (ImportError, KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"column {quoted(field.name)} holds pandas' periods, which take pandas to read "
            f"({error}); install it, or save the column as text"
        ) from error
    return pa.array(list(map(str, labels)), pa.string()).take(coded.indices)
