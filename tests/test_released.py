"""What a release offered still stands. Additions are allowed.

`tests/released/` holds a record of each release. At a release, write its record with

    python tests/test_released.py > tests/released/VERSION.json

and never edit an earlier one.
"""

import dataclasses
import enum
import functools
import hashlib
import importlib
import inspect
import json
import pickle
from pathlib import Path

import pytest

import halfwidth
from halfwidth._bench.runs import load_run
from halfwidth._cli.app import command
from halfwidth._results import archive

MODULES = ["halfwidth"] + [
    f"halfwidth.{name}" for name in ("stats", "schemes", "plot", "compat", "dask")
]
FIXTURES = Path(__file__).parent / "fixtures"
# The shell has made a new record's file, still empty, by the time that this script fills it.
RECORDS = sorted(p for p in FIXTURES.with_name("released").glob("*.json") if p.stat().st_size)


def recorded(path):
    return json.loads(path.read_text(encoding="utf-8"))


def public_objects():
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            yield f"{module.__name__}.{name}", getattr(module, name)


def parameters_of(function):
    """As they are written in a definition, with its `/` and `*`, but without annotations."""
    signature = inspect.signature(function)
    written = []
    for parameter in signature.parameters.values():
        if parameter.kind is parameter.KEYWORD_ONLY and not any(w[0] == "*" for w in written):
            written.append("*")
        if not parameter.name.startswith("_"):
            written.append(str(parameter.replace(annotation=parameter.empty)))
    by_position = sum(p.kind is p.POSITIONAL_ONLY for p in signature.parameters.values())
    return written[:by_position] + ["/"] * bool(by_position) + written[by_position:]


def python_interface():
    """The parameters of whatever is called, the number of a status, or else "attribute"."""
    found = {}
    for name, item in public_objects():
        is_called = not (isinstance(item, type) and issubclass(item, enum.Enum | Exception))
        members = {name: item if is_called else None}
        if isinstance(item, enum.EnumType):
            members |= {f"{name}.{member.name}": member for member in item}
        if isinstance(item, type):
            fields = dataclasses.fields(item) if dataclasses.is_dataclass(item) else ()
            own = [base for base in item.__mro__ if base.__module__.startswith("halfwidth")]
            for member in [field.name for field in fields] + [m for b in own for m in vars(b)]:
                if not member.startswith("_"):
                    members[f"{name}.{member}"] = getattr(item, member, None)
        for path, member in members.items():
            if isinstance(member, enum.Enum):
                found[path] = member.value
            else:
                found[path] = parameters_of(member) if callable(member) else "attribute"
    return found


def command_interface(group=command, name="halfwidth"):
    found = {name: {}}
    arguments = [p for p in group.params if p.param_type_name == "argument"]
    for parameter in group.params:
        default = parameter.default
        facts = {
            "default": default if isinstance(default, str | int | float) else None,
            "choices": list(getattr(parameter.type, "choices", ())),
            "switch": getattr(parameter, "is_flag", False),
            "repeats": parameter.multiple or parameter.nargs == -1,
            "required": parameter.required,
        }
        spellings = parameter.opts + parameter.secondary_opts
        if parameter in arguments:
            spellings = [f"ARGUMENT{arguments.index(parameter) + 1}"]
        for spelling in spellings:
            found[f"{name} {spelling}"] = {k: v for k, v in facts.items() if v not in (None, [])}
    for word, subcommand in getattr(group, "commands", {}).items():
        found |= command_interface(subcommand, f"{name} {word}")
    return {
        name: {fact: value for fact, value in facts.items() if value is not False}
        for name, facts in found.items()
    }


@functools.cache
def interface():
    return {
        "python": python_interface(),
        "command": command_interface(),
        "fixtures": {
            path.name: hashlib.sha256(path.read_bytes()).hexdigest()
            for path in sorted(FIXTURES.iterdir())
        },
    }


def call_still_works(released, current):
    """The old parameters keep their kinds, order and defaults, and any new one is optional."""
    if not (isinstance(released, list) and isinstance(current, list)):
        return released == current

    def by_position(parameters):
        stars = [i for i, parameter in enumerate(parameters) if parameter[0] == "*"]
        return parameters[: min(stars, default=None)]

    # A required parameter may gain a default.
    current = [p.partition("=")[0] if p.partition("=")[0] in released else p for p in current]
    added = [parameter for parameter in current if parameter not in released]
    return (
        [parameter for parameter in current if parameter in released] == released
        and by_position(current)[: len(by_position(released))] == by_position(released)
        and all("=" in parameter or parameter[0] == "*" for parameter in added)
    )


def flag_still_works(released, current):
    # Click lets no argument that repeats declare a default.
    default = current.get("default", released.get("default") if "repeats" in current else None)
    return (
        set(released.get("choices", ())) <= set(current.get("choices", ()))
        and default == released.get("default", default)
        and current.get("switch") == released.get("switch")
        and current.get("repeats", False) >= released.get("repeats", False)
        and current.get("required", False) <= released.get("required", False)
    )


@pytest.mark.parametrize("record", RECORDS, ids=lambda path: path.stem)
@pytest.mark.parametrize(
    ("part", "holds"),
    [("python", call_still_works), ("command", flag_still_works), ("fixtures", str.__eq__)],
    ids=["python", "command", "fixtures"],
)
def test_a_release_still_stands(record, part, holds):
    released, current = recorded(record)[part], interface()[part]
    assert released
    assert [name for name in released if name not in current] == []
    changed = [name for name in released if not holds(released[name], current[name])]
    assert {name: current[name] for name in changed} == {name: released[name] for name in changed}


@pytest.mark.parametrize(
    ("current", "works"),
    [
        ("a b=1 * c=2 d=3", True),
        ("a b=1 e=0 * c=2 f=0 d=3", True),
        ("a=0 b=1 * c=2 d=3", True),
        ("a e=0 b=1 * c=2 d=3", False),
        ("a * b=1 c=2 d=3", False),
        ("a / b=1 * c=2 d=3", False),
        ("a b=0 * c=2 d=3", False),
        ("a b=1 * c=2", False),
        ("a b=1 * c=2 d=3 e", False),
    ],
)
def test_additions_are_told_from_changes(current, works):
    assert call_still_works(["a", "b=1", "*", "c=2", "d=3"], current.split()) == works


@pytest.mark.parametrize(
    "name", sorted({name for path in RECORDS for name in recorded(path)["fixtures"]})
)
def test_every_released_file_opens(name):
    path = FIXTURES / name
    if path.suffix == ".json":
        assert load_run(str(path))["results"]
    elif path.suffix == ".pickle":
        assert repr(pickle.loads(path.read_bytes()))
    elif "checkpoint" in path.name:  # Each job's own tests resume it.
        kind, content = archive.read(path)
        assert kind.endswith(" checkpoint") and content["done"] > 0
    elif name == "labels-v2.hw":  # No result, but a label of each kind.
        kind, content = archive.read(path)
        assert kind == "labels" and content
    else:
        assert repr(halfwidth.load(path))


def test_public_classes_name_a_public_module():
    modules = {name: item.__module__ for name, item in public_objects() if isinstance(item, type)}
    assert modules and {name for name in modules if modules[name] not in MODULES} == set()


if __name__ == "__main__":
    parts = (
        f'"{part}": {{\n'
        + ",\n".join(f"  {json.dumps(name)}: {json.dumps(entry)}" for name, entry in found.items())
        + "\n}"
        for part, found in interface().items()
    )
    print("{\n" + ",\n".join(parts) + "\n}")
