"""Run every notebook, and write it with its outputs to the directory given. The start of a name may follow."""

import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

HERE = Path(__file__).resolve().parent


def main() -> None:
    output = Path(sys.argv[1])
    output.mkdir(parents=True, exist_ok=True)
    for path in sorted(HERE.glob(f"{sys.argv[2] if len(sys.argv) > 2 else ''}*.ipynb")):
        notebook = nbformat.read(path, as_version=4)
        NotebookClient(notebook, timeout=600, record_timing=False, resources={"metadata": {"path": HERE}}).execute()
        for cell in notebook.cells:  # progress bars and warnings quote local paths
            if cell.cell_type == "code":
                cell.outputs = [shown for shown in cell.outputs if shown.get("name") != "stderr"]
        nbformat.write(notebook, output / path.name)
        print(f"ran {path.name}")


if __name__ == "__main__":
    main()
