"""Saving results and opening them again."""

import dataclasses
import os
from typing import Any, ClassVar

from halfwidth._results import archive
from halfwidth._results.components import host_status

_KINDS: dict[str, type["Saved"]] = {}


class Saved:
    """A dataclass that is stored field by field. A field added later needs a default."""

    __dataclass_fields__: ClassVar[dict[str, dataclasses.Field[object]]]
    _kind: ClassVar[str]

    def __init_subclass__(cls, kind: str | None = None) -> None:
        if kind is not None:
            cls._kind = kind
            _KINDS[kind] = cls

    def save(self, path: archive.PathLike) -> None:
        """Write this to `path`, atomically and without pickle. `halfwidth.load` opens it."""
        fields = dataclasses.fields(self)
        archive.write(path, self._kind, {field.name: getattr(self, field.name) for field in fields})


def load(path: archive.PathLike) -> Any:
    """Open a result that `save` wrote, in this release or an earlier one."""
    kind, fields = archive.read(path)
    if kind not in _KINDS:
        raise ValueError(
            f"{os.fspath(path)} holds a {kind}, not a saved result; a checkpoint is opened by "
            "repeating the call that wrote it"
        )
    if "status" in fields:
        fields["status"] = host_status(fields["status"])
    return _KINDS[kind](**fields)
