"""Run the notebooks, and store their outputs in them. Give paths to refresh only those."""

import sys
from pathlib import Path

import nbclient
import nbformat

_SMALL_FIGURES = "--InlineBackend.print_figure_kwargs={'dpi': 60, 'bbox_inches': 'tight'}"


def refresh(path: Path) -> None:
    """Leave out what differs between runs and machines, so that a diff shows results alone."""
    notebook = nbformat.read(path, as_version=4)
    client = nbclient.NotebookClient(
        notebook, timeout=600, record_timing=False, extra_arguments=[_SMALL_FIGURES]
    )
    client.execute()
    notebook.metadata["language_info"] = {"name": "python"}
    nbformat.write(notebook, path)


if __name__ == "__main__":
    folder = Path(__file__).parents[1] / "notebooks"
    for each in [Path(name) for name in sys.argv[1:]] or sorted(folder.glob("*.ipynb")):
        print(each.name)
        refresh(each)
