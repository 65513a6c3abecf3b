"""Print the lowest declared version of each package that the library imports."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))[
    "project"
]
extras = project["optional-dependencies"]
for requirement in *project["dependencies"], *extras["plot"], *extras["sklearn"]:
    print(requirement.replace(">=", "=="))
