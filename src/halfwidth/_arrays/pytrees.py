"""Dataclasses that pass through `jit`."""

import dataclasses
from typing import Any, dataclass_transform

import jax

STATIC = {"static": True}


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
def pytree(cls: type[Any]) -> Any:
    """A frozen dataclass that passes through `jit`, with its class among its static fields.

    JAX finds registered dataclasses of one shape equal, so `jit` could run another's program.
    """
    cls.__annotations__ = {**cls.__annotations__, "_kind": type}
    kind = dataclasses.field(default=cls, kw_only=True, repr=False, metadata=STATIC)
    cls._kind = kind
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))
