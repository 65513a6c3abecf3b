"""Draw the pictures of the README and the tutorial, by running those pages' own examples."""

import doctest
import re

import matplotlib.pyplot as plt

from .common.harness import ROOT


def main():
    for page in ROOT / "README.md", ROOT / "docs" / "tutorial.md":
        text, names = page.read_text("utf-8"), {}
        for example in doctest.DocTestParser().get_examples(text):
            exec(example.source, names)
        path = page.parent / re.search(r"!\[.*?\]\((.+?)\)", text)[1]
        plt.savefig(path, dpi=100, bbox_inches="tight")
        plt.close("all")
        print(f"Wrote {path.relative_to(ROOT)}")


if __name__ == "__main__":
    main()
