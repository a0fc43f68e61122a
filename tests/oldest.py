"""Prints the requirements of `make oldest`: each dependency at its lower bound, torch aside."""

import re
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent


def requirements():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    extras = project["optional-dependencies"]
    tested = re.search(r"^torch==.*", (ROOT / "requirements.txt").read_text(), re.MULTILINE)[0]
    bounded = [*project["dependencies"], *extras["cluster"], *extras["docs"]]
    lowest = [re.sub(r">=([^,]+).*", r"==\1", x) for x in bounded if not x.startswith("torch>")]
    return [tested, *lowest, *(x for x in extras["dev"] if not x.startswith("otfs-torch"))]


if __name__ == "__main__":
    print(*requirements(), sep="\n")
