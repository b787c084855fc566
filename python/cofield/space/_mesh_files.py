"""Meshes from files: meshio's formats, or a table of vertices and a table of triangles."""

import warnings
from os import PathLike
from pathlib import Path

import numpy as np

from cofield._optional import require
from cofield.space._axes import axis_named
from cofield.space._ids import IdIndex, listing
from cofield.space._mesher import compacted
from cofield.space._text import NUMBER, TextFile, decimal_point


def read_meshio(path: str | PathLike[str], format: str | None) -> tuple[np.ndarray, np.ndarray]:
    """The vertices and the triangles, or the segments if there are none."""
    meshio = require("meshio", "mesh")
    Path(path).stat()
    try:
        mesh = meshio.read(path, format)
    # meshio's parsers fail with any exception, and it calls sys.exit when none of them fits.
    except (Exception, SystemExit) as error:
        raise ValueError(
            f"{path} is not a mesh that meshio can read ({error!r}); name its format=, or, for tables, "
            "pass the file of triangles as well"
        ) from error
    cells = mesh.cells_dict
    if other := sorted(set(cells) - {"vertex", "line", "triangle"}):
        raise ValueError(
            f"{path} has cells of type {listing(other)}; save the mesh with 3-node triangles only"
        )
    corners = cells.get("triangle", cells.get("line"))
    if corners is None or not corners.size or corners.min() < 0 or corners.max() >= len(mesh.points):
        raise ValueError(f"{path} has no triangles, or they name vertices that it lacks")
    vertices, corners = compacted(mesh.points, corners.astype(np.int64))
    if unused := len(mesh.points) - len(vertices):
        warnings.warn(
            f"{path}: points in no triangle are dropped ({unused}), and the rest renumbered", stacklevel=3
        )
    return vertices, corners


def read_tables(
    vertex_path: str | PathLike[str], triangle_path: str | PathLike[str]
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """Vertices, 0-based triangles, and the weights if there is a column of them."""
    vertices, named = _table(vertex_path)
    triangles = _table(triangle_path)[0]
    if "id" in named:
        found = IdIndex(named["id"]).positions(triangles.ravel(), str(triangle_path), str(vertex_path))
        triangles = found.reshape(triangles.shape)
    elif triangles.min() == 1:
        triangles = triangles - 1
    return vertices, triangles, named.get("weight")


def _table(path: str | PathLike[str]) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """A table of numbers, with the columns headed "id", "weight" or nothing set apart, and x first."""
    file = TextFile(path)
    rows = file.table()
    names = [] if all(map(NUMBER.fullmatch, rows[0][1])) else [name.lower() for name in rows.pop(0)[1]]
    if not rows:
        raise file.error(1, "the table has no rows")
    width = len(rows[0][1])
    # R's write.table gives its row numbers no heading.
    names = [""] * (len(names) == width - 1) + names if names else ["x"] * width
    for line, cells in rows:
        if len(cells) != len(names):
            raise file.error(line, f"expected {len(names)} values, but found {len(cells)}")
    values = np.array(
        [[file.number(line, decimal_point(cell), "a value") for cell in cells] for line, cells in rows]
    )
    apart = np.isin(names, ["", "id", "weight"])
    named = {names[j]: values[:, j] for j in np.flatnonzero(apart)}
    columns = sorted(np.flatnonzero(~apart), key=lambda j: axis_named(names[j]) not in ("x", "longitude"))
    return values[:, columns], named
