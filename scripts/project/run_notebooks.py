"""Execute the notebooks at a small size, in this environment."""

import argparse
import os
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient

EXAMPLES = Path(__file__).parents[2] / "examples"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keep", type=Path, help="a folder for the executed notebooks")
    keep = parser.parse_args().keep
    os.environ["JAXPSO_SMALL"] = "1"
    for path in sorted(EXAMPLES.glob("*.ipynb")):
        notebook = nbformat.read(path, as_version=4)
        with tempfile.TemporaryDirectory() as folder:
            NotebookClient(
                notebook, timeout=900, resources={"metadata": {"path": folder}}
            ).execute()
        if keep:
            keep.mkdir(parents=True, exist_ok=True)
            nbformat.write(notebook, keep / path.name)
        print(f"{path.name} ran")


if __name__ == "__main__":
    main()
