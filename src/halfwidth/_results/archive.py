"""The stored format: a zip of .npy arrays and one JSON header. Nothing in it is executed.

Version 2 adds labels such as dates. A file that holds none is written as version 1, which every
release opens.
"""

import collections
import contextlib
import functools
import json
import lzma
import os
import struct
import zipfile
import zlib
from collections.abc import Hashable, Iterator, Mapping

import jax
import numpy as np

from halfwidth._arrays.types import PyTree
from halfwidth._results import stored_labels
from halfwidth._results.replacing import replacement

FORMAT_VERSION = 2
_HEADER = "halfwidth.json"
# What zipfile, its decompressors, JSON and NumPy raise on bytes that are not theirs.
_BAD_BYTES = (
    *(zipfile.BadZipFile, zlib.error, lzma.LZMAError, struct.error),
    *(EOFError, KeyError, OSError, OverflowError, RuntimeError, ValueError),
)

PathLike = str | os.PathLike[str]


class _Damaged(Exception):
    pass


def write(path: PathLike, kind: str, content: PyTree) -> None:
    """Store nested containers of arrays and scalars. The file is replaced whole or not at all."""
    encoder = _Encoder()
    encoded = encoder.encode(content)
    header = {"version": encoder.version, "kind": kind, "content": encoded}
    with replacement(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(_HEADER, json.dumps(header))
        for number, array in enumerate(encoder.arrays):
            with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def read(path: PathLike) -> tuple[str, PyTree]:
    """The kind and the content of a stored file."""
    with open(path, "rb") as file:
        try:
            with _as_damage(*_BAD_BYTES):
                archive = zipfile.ZipFile(file)
                if broken := archive.testzip():  # First, so that NumPy never parses damage.
                    raise _Damaged(f"{broken} fails its checksum")
                header = json.loads(archive.read(_HEADER))
            match header:
                case {"version": int(version)} if version > FORMAT_VERSION:
                    raise ValueError(
                        f"{os.fspath(path)} has format version {version} and this release reads "
                        f"up to {FORMAT_VERSION}; upgrade halfwidth"
                    )
                case {"version": int(), "kind": str(kind), "content": content}:
                    return kind, _decode(content, archive)
            raise _Damaged("its header lacks a field")
        except _Damaged as error:
            raise ValueError(
                f"{os.fspath(path)} is damaged or is not a halfwidth file ({error}); "
                "it was left untouched"
            ) from error


@contextlib.contextmanager
def _as_damage(*errors: type[Exception]) -> Iterator[None]:
    """For calls into other libraries alone, so that a fault of ours is not blamed on the file."""
    try:
        yield
    except errors as error:
        raise _Damaged(str(error)) from error


class _Encoder:
    """Turns content into JSON, sets its arrays aside, and finds the version that it needs."""

    def __init__(self) -> None:
        self.arrays: list[np.ndarray] = []
        self.version = 1

    def encode(self, node: object) -> object:
        if isinstance(node, np.ndarray | np.generic | jax.Array):
            self.arrays.append(np.asarray(node))
            return {"type": "array", "number": len(self.arrays) - 1}
        if node is None or isinstance(node, bool | int | float | str):
            return node
        if isinstance(node, Mapping):
            named = {storable(name): item for name, item in node.items()}
            if len(named) < len(node):
                raise TypeError("cannot store two labels that print alike; use text or numbers")
            pairs = [[self.encode(name), self.encode(item)] for name, item in named.items()]
            ordered = isinstance(node, collections.OrderedDict)
            return {"type": "ordered" if ordered else "dict", "items": pairs}
        if isinstance(node, tuple | list):
            items = [self.encode(item) for item in node]
            if hasattr(node, "_fields"):
                name = type(node).__name__
                return {"type": "named", "name": name, "fields": node._fields, "items": items}
            return {"type": "tuple" if isinstance(node, tuple) else "list", "items": items}
        if label := stored_labels.taken_apart(node):
            self.version = 2
            return {"type": "label", "name": label[0], "items": list(map(self.encode, label[1]))}
        children, _ = jax.tree.flatten_with_path(node, is_leaf=lambda child: child is not node)
        if len(children) == 1 and children[0][1] is node:
            raise TypeError(f"cannot store a {type(node).__name__}: use arrays, dicts and tuples")
        # A user's class cannot be rebuilt without running their code, so it comes back as a dict.
        return self.encode({jax.tree_util.keystr(at, simple=True): child for at, child in children})


def storable(label: Hashable) -> Hashable:
    """A label of a user's own class, such as an enum, cannot be rebuilt, and is kept as text."""
    if isinstance(label, tuple):
        parts = tuple(map(storable, label))
        return label if parts == label else parts
    is_plain = label is None or isinstance(label, int | float | str | np.generic)
    return label if is_plain or stored_labels.taken_apart(label) else str(label)


def _decode(node: object, archive: zipfile.ZipFile) -> PyTree:
    match node:
        case None | int() | float() | str():
            return node
        case {"type": "array", "number": int(number)}:
            return _array(f"{number}.npy", archive)
        case {"type": "dict" | "ordered" as kind, "items": list(items)}:
            pairs = [_pair(item, archive) for item in items]
            return dict(pairs) if kind == "dict" else collections.OrderedDict(pairs)
        case {"type": "tuple" | "list" as kind, "items": list(items)}:
            parts = [_decode(item, archive) for item in items]
            return tuple(parts) if kind == "tuple" else parts
        case {"type": "named", "name": str(name), "fields": list(fields), "items": list(items)}:
            parts = [_decode(item, archive) for item in items]
            with _as_damage(TypeError, ValueError):
                return _named_tuple(name, tuple(fields))(*parts)
        case {"type": "label", "name": str(name), "items": list(items)}:
            parts = [_decode(item, archive) for item in items]
            with _as_damage(ArithmeticError, KeyError, TypeError, ValueError):
                return stored_labels.BUILDERS[name](*parts)
    raise _Damaged("its header holds an unknown entry")


def _pair(item: object, archive: zipfile.ZipFile) -> tuple[Hashable, PyTree]:
    match item:
        case [name, entry]:
            key = _decode(name, archive)
            with _as_damage(TypeError):
                hash(key)
            return key, _decode(entry, archive)
    raise _Damaged("a dict's entry is no pair")


def _array(name: str, archive: zipfile.ZipFile) -> np.ndarray | np.generic:
    with _as_damage(*_BAD_BYTES), archive.open(name) as member:
        array = np.lib.format.read_array(member, allow_pickle=False)
        if member.read(1):
            raise _Damaged("an array is longer than its header says")
    return array[()] if array.ndim == 0 else array


@functools.lru_cache(maxsize=256)
def _named_tuple(name: str, fields: tuple[str, ...]) -> type:
    """One class for all fields of a result, which must have one pytree structure."""
    return collections.namedtuple(name, fields, rename=True)
