"""Print pip constraints that pin each dependency to the lowest version in pyproject.toml."""

import re
import sys
import tomllib
from pathlib import Path

# Extras that only the project's own tests, examples and benchmarks install.
DEVELOPMENT = {"test", "examples", "bench"}


def pins(project: dict) -> list[str]:
    extras = project["optional-dependencies"]
    requirements = list(project["dependencies"])
    for extra in extras.keys() - DEVELOPMENT:
        requirements += extras[extra]
    found = set()
    for requirement in requirements:
        if requirement.startswith(f"{project['name']}["):
            continue
        floor = re.fullmatch(r"([\w.-]+)(?:\[.*\])?>=([\d.]+)", requirement)
        if floor is None:
            sys.exit(f"pyproject.toml must give {requirement!r} in the form name>=version")
        found.add(f"{floor[1]}=={floor[2]}")
    return sorted(found)


if __name__ == "__main__":
    with open(Path(__file__).parents[1] / "pyproject.toml", "rb") as file:
        print(*pins(tomllib.load(file)["project"]), sep="\n")
