"""The lower bounds that pyproject.toml declares."""

import tomllib
from pathlib import Path

from packaging.requirements import Requirement
from packaging.version import Version


def lower_bounds():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    extras = [each for name, extra in project["optional-dependencies"].items() if name != "dev" for each in extra]
    return {
        requirement.name: next(Version(each.version) for each in requirement.specifier if each.operator == ">=")
        for requirement in map(Requirement, [*project["dependencies"], *extras])
    }
