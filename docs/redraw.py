"""Redraw the pictures of the pages, and store the notebooks' outputs.

    python docs/redraw.py [PAGE ...]

A page's Python examples are run in a scratch folder, beside copies of its folder's tables. Each
picture that they save and that the page shows is then replaced. A notebook's first picture is also
saved under the notebook's name, for the gallery's index.
"""

import base64
import contextlib
import io
import re
import shutil
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import nbclient
import nbformat
from PIL import Image

DOCS = Path(__file__).resolve().parent


def shrunk(png: bytes) -> bytes:
    """Return a picture with a palette of 256 colours, which makes its file smaller."""
    picture, out = Image.open(io.BytesIO(png)).convert("RGB"), io.BytesIO()
    picture.quantize(256, Image.Quantize.MAXCOVERAGE).save(out, "png", optimize=True)
    return out.getvalue()


def redraw_page(page: Path) -> None:
    """Run a page's examples, if they save a picture that it shows."""
    text = page.read_text(encoding="utf-8")
    code = "\n".join(re.findall(r"```python\n(.*?)```", text, re.S))
    shown = [page.parent / link for link in re.findall(r"!\[[^]]*\]\(([^)]+)\)", text)]
    pictures = [path for path in shown if f'"{path.name}"' in code]
    if not pictures:
        return
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        for table in page.parent.glob("*.csv"):
            shutil.copy(table, scratch)
        exec(compile(code, str(page), "exec"), {"__name__": "example"})
        for path in pictures:
            path.write_bytes(shrunk(Path(path.name).read_bytes()))
    plt.close("all")


def redraw_notebook(path: Path) -> None:
    """Run a notebook, and keep its outputs but for notices, such as that of compiling."""
    notebook = nbformat.read(path, as_version=4)
    nbclient.execute(notebook, record_timing=False)
    notebook.metadata.language_info = {"name": "python"}
    pictures = []
    for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
        cell.outputs = [x for x in cell.outputs if x.get("name") != "stderr"]
        for data in (x.data for x in cell.outputs if "image/png" in x.get("data", ())):
            pictures.append(shrunk(base64.b64decode(data["image/png"])))
            data["image/png"] = base64.b64encode(pictures[-1]).decode()
    nbformat.write(notebook, path)
    if pictures:
        path.with_suffix(".png").write_bytes(pictures[0])


if __name__ == "__main__":
    plt.switch_backend("agg")
    everything = [DOCS.parent / "README.md", *DOCS.rglob("*.md"), *DOCS.glob("*/*.ipynb")]
    for source in [Path(x).resolve() for x in sys.argv[1:]] or everything:
        (redraw_notebook if source.suffix == ".ipynb" else redraw_page)(source)
