"""Print pip constraints that pin every package to the lowest version in pyproject.toml."""

import re
from pathlib import Path

declared = (Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8")
for name, version in sorted(set(re.findall(r'"([\w-]+)>=([\d.]+)"', declared))):
    print(f"{name}=={version}")
