"""Results that can be saved."""

import dataclasses
from typing import ClassVar

from halfwidth._results import archive


class Saved:
    """A dataclass that is stored field by field. A field added later needs a default."""

    __dataclass_fields__: ClassVar[dict[str, dataclasses.Field[object]]]
    _kind: ClassVar[str]

    def __init_subclass__(cls, kind: str | None = None) -> None:
        if kind is not None:
            cls._kind = kind

    def save(self, path: archive.PathLike) -> None:
        """Write this to `path`, atomically and without pickle. `halfwidth.load` opens it."""
        fields = dataclasses.fields(self)
        archive.write(path, self._kind, {field.name: getattr(self, field.name) for field in fields})
