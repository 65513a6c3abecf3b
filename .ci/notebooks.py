"""Run every notebook from top to bottom. With --save, keep the new outputs."""

import sys
from pathlib import Path

import nbclient
import nbformat


def worth_keeping(output):
    """Messages on stderr name files of this machine, and a line of progress ends up empty."""
    return output.get("name") != "stderr" and output.get("data") != {"text/plain": ""}


folder = Path(__file__).parents[1] / "notebooks"
for path in sorted(folder.glob("*.ipynb")):
    notebook = nbformat.read(path, as_version=4)
    client = nbclient.NotebookClient(notebook, timeout=900, record_timing=False)
    client.execute(cwd=folder)
    if "--save" in sys.argv:
        for cell in notebook.cells:
            if cell.cell_type == "code":
                cell.outputs = list(filter(worth_keeping, cell.outputs))
        nbformat.write(notebook, path)
    print(f"{path.name} ran")
