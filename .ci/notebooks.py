"""Run every notebook from top to bottom. With --save, keep the new outputs."""

import sys
from pathlib import Path

import nbclient
import nbformat

folder = Path(__file__).parents[1] / "notebooks"
for path in sorted(folder.glob("*.ipynb")):
    notebook = nbformat.read(path, as_version=4)
    client = nbclient.NotebookClient(notebook, timeout=900, record_timing=False)
    client.execute(cwd=folder)
    if "--save" in sys.argv:
        for cell in notebook.cells:  # messages on stderr name files of this machine
            if cell.cell_type == "code":
                cell.outputs = [out for out in cell.outputs if out.get("name") != "stderr"]
        nbformat.write(notebook, path)
    print(f"{path.name} ran")
