"""Make every figure of the README and the docs again. Run it on a quiet machine; it takes hours.

The pages name their own commands, in comments. After `<!-- table 2 of: COMMAND -->`, the next table
is replaced by the second that the command prints. `<!-- from: COMMAND -->` marks a picture, or
figures in sentences; check those against the output, which is kept in benchmarks/results.

If it is stopped, run it again: what has been made for the same code of the package is not repeated.
"""

import argparse
import ast
import hashlib
import re
import shlex
import subprocess
import sys

from .common.harness import ROOT, results_folder

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MARK = r"<!-- (?:table (?P<number>\d+) of|from): (?P<command>.+?) -->\n"
TABLE = r"(?:^\|.*\n)+"


def commands(pages):
    """Those that the pages name, each once."""
    found = (
        mark["command"] for page in pages for mark in re.finditer(MARK, page.read_text("utf-8"))
    )
    return list(dict.fromkeys(found))


def fingerprint():
    """Of the package's code, whatever its comments and its layout."""
    files = sorted((ROOT / "dcdp_jax").rglob("*.py"))
    trees = (ast.dump(ast.parse(path.read_text("utf-8"))) for path in files)
    return hashlib.sha256("".join(trees).encode()).hexdigest()[:12]


def output(command, folder):
    """What the command prints, from this folder if it has run to its end before."""
    kept = folder / (re.sub(r"\W+", "_", command) + ".txt")
    if not kept.exists():
        words = [sys.executable if word == "python" else word for word in shlex.split(command)]
        with (unfinished := kept.with_suffix(".part")).open("w") as file:
            subprocess.run(words, stdout=file, cwd=ROOT, check=True)
        unfinished.replace(kept)
    return kept.read_text("utf-8")


def rewrite(page, command, printed):
    """Put the command's tables into a page."""
    tables = re.findall(TABLE, printed, re.M)

    def replaced(found):
        if found["command"] != command or not found["number"]:
            return found[0]
        if int(found["number"]) > len(tables):
            raise SystemExit(f"{command} printed no table {found['number']}. Is DCDP_DATA set?")
        return found["mark"] + tables[int(found["number"]) - 1]

    marked = rf"(?P<mark>{MARK}\n*){TABLE}"
    page.write_text(re.sub(marked, replaced, page.read_text("utf-8"), flags=re.M), "utf-8")


def main():
    parser = argparse.ArgumentParser("python -m benchmarks.figures", description=__doc__)
    parser.add_argument("--only", default="", help="just the commands that match this pattern")
    parser.add_argument("--list", action="store_true", help="print the commands, and run none")
    options, folder = parser.parse_args(), results_folder() / f"figures_{fingerprint()}"
    folder.mkdir(exist_ok=True)
    for command in commands(PAGES):
        if re.search(options.only, command):
            print(command, flush=True)
            for page in [] if options.list else PAGES:
                rewrite(page, command, output(command, folder))
    print(f"The outputs are in {folder.relative_to(ROOT)}.")


if __name__ == "__main__":
    main()
