"""The stored format: a zip of .npy arrays and one JSON header. Nothing in it is executed."""

import collections
import contextlib
import functools
import glob
import json
import os
import secrets
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

FORMAT_VERSION = 1
_HEADER = "halfwidth.json"

PathLike = str | os.PathLike[str]


def write(path: PathLike, kind: str, content: Any) -> None:
    """Store nested containers of arrays and scalars. The file is replaced whole or not at all."""
    arrays: list[np.ndarray] = []
    header = {"version": FORMAT_VERSION, "kind": kind, "content": _encode(content, arrays)}
    target = Path(os.path.realpath(path))
    scratch = target.with_name(f".{target.name}.{secrets.token_hex(4)}.tmp")
    try:
        with open(scratch, "xb") as file:
            with zipfile.ZipFile(file, "w") as archive:
                archive.writestr(_HEADER, json.dumps(header))
                for number, array in enumerate(arrays):
                    with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                        np.lib.format.write_array(member, array, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        os.replace(scratch, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from error
    finally:
        with contextlib.suppress(OSError):
            scratch.unlink()


def remove_unfinished(path: PathLike) -> None:
    """Delete what writers of `path` left beside it when they were killed."""
    target = Path(os.path.realpath(path))
    for scratch in target.parent.glob(f".{glob.escape(target.name)}.{'[0-9a-f]' * 8}.tmp"):
        with contextlib.suppress(OSError):
            scratch.unlink()


def read(path: PathLike) -> tuple[str, Any]:
    """The kind and the content of a stored file."""
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                header = json.loads(archive.read(_HEADER))
                if header["version"] <= FORMAT_VERSION:
                    return header["kind"], _decode(header["content"], archive)
        except Exception as error:  # Damage surfaces as almost any error of zip, JSON or NumPy.
            raise ValueError(
                f"{os.fspath(path)} is damaged or is not a halfwidth file ({error}); "
                "it was left untouched"
            ) from error
    raise ValueError(
        f"{os.fspath(path)} has format version {header['version']} and this release reads up to "
        f"{FORMAT_VERSION}; upgrade halfwidth"
    )


def _encode(node: Any, arrays: list[np.ndarray]) -> Any:
    if isinstance(node, np.ndarray | np.generic | jax.Array):
        arrays.append(np.asarray(node))
        return {"type": "array", "number": len(arrays) - 1}
    if node is None or isinstance(node, bool | int | float | str):
        return node
    if isinstance(node, Mapping):
        items = [[_encode(name, arrays), _encode(item, arrays)] for name, item in node.items()]
        ordered = isinstance(node, collections.OrderedDict)
        return {"type": "ordered" if ordered else "dict", "items": items}
    if isinstance(node, tuple | list):
        items = [_encode(item, arrays) for item in node]
        if hasattr(node, "_fields"):
            name = type(node).__name__
            return {"type": "named", "name": name, "fields": node._fields, "items": items}
        return {"type": "tuple" if isinstance(node, tuple) else "list", "items": items}
    children, _ = jax.tree.flatten_with_path(node, is_leaf=lambda child: child is not node)
    if len(children) == 1 and children[0][1] is node:
        raise TypeError(f"cannot store a {type(node).__name__}: use arrays, dicts and tuples")
    # A user's class cannot be rebuilt without running their code; its fields come back as a dict.
    fields = {jax.tree_util.keystr(name, simple=True): child for name, child in children}
    return _encode(fields, arrays)


def _decode(node: Any, archive: zipfile.ZipFile) -> Any:
    if not isinstance(node, dict):
        return node
    if node["type"] == "array":
        with archive.open(f"{node['number']}.npy") as member:
            array = np.lib.format.read_array(member, allow_pickle=False)
            if member.read(1):  # Reading to the end also checks the CRC.
                raise ValueError("an array is longer than its header says")
        return array[()] if array.ndim == 0 else array
    if node["type"] in ("dict", "ordered"):
        pairs = [(_decode(name, archive), _decode(item, archive)) for name, item in node["items"]]
        return dict(pairs) if node["type"] == "dict" else collections.OrderedDict(pairs)
    items = [_decode(item, archive) for item in node["items"]]
    if node["type"] == "named":
        return _named_tuple(node["name"], tuple(node["fields"]))(*items)
    return {"tuple": tuple, "list": list}[node["type"]](items)


@functools.lru_cache(maxsize=256)
def _named_tuple(name: str, fields: tuple[str, ...]) -> type:
    """One class for all fields of a result, which must have one pytree structure."""
    return collections.namedtuple(name, fields)
