"""The parser for edge lists, which have no standard: the separator and the header must be recognised."""

import re

from cofield.space._graph_formats import Links
from cofield.space._ids import IdIndex, as_ids
from cofield.space._text import NUMBER, Rows, TextFile, decimal_point

_COLUMN_NAME = re.compile(
    r"(?:.*[ _.])?(?:from|to|source|target|src|dst|origin|dest(?:ination)?|focal|neighbou?r|tail|head"
    r"|start|end|left|right|row|col(?:umn)?|id|node|vertex|area|region|[ijuv])(?:[ _.]?(?:id|[12abij]))?",
    re.IGNORECASE,
)


def parse_csv(file: TextFile, header: bool | None, index: IdIndex | None, weights: bool | None) -> Links:
    rows = file.table()
    top, first = rows[0]
    if len(first) > 2 and first[0] == "" and header is not False:
        # pandas and R write row numbers under an empty heading.
        rows, first, header = [(line, cells[1:]) for line, cells in rows], first[1:], True
    if len(first) not in (2, 3):
        raise file.error(top, f"expected two ids and perhaps a weight, but found {len(first)} columns")
    for line, cells in rows:
        if len(cells) != len(first) or not all(cells[:2]):
            raise file.error(line, f"expected {len(first)} values as on line {top}, but found {cells[:5]}")
    if header is None:
        header = _has_header(file, rows, index)
    rows = rows[header:]
    links = Links(directed=False)
    for line, cells in rows:
        links.add(line, cells[0], [cells[1]])
    if len(first) == 3 and weights is not False:
        links.values = [file.number(line, decimal_point(cells[2]), "a weight") for line, cells in rows]
        links.values_are_weights = header and first[2].lower() in ("w", "weight", "weights")
    return links


def _has_header(file: TextFile, rows: Rows, index: IdIndex | None) -> bool:
    top, first = rows[0]
    names, others = first[:2], {cell for _, cells in rows[1:] for cell in cells[:2]}
    if len(first) == 3 and not NUMBER.fullmatch(first[2]) and NUMBER.fullmatch(rows[-1][1][2]):
        return True
    if any(NUMBER.fullmatch(name) for name in names) or others.intersection(names):
        return False
    if index is not None:
        return bool((index.search(as_ids(names)) < 0).all())
    if others and all(map(NUMBER.fullmatch, others)):
        return True
    if all(map(_COLUMN_NAME.fullmatch, names)) and not any(map(_COLUMN_NAME.fullmatch, others)):
        return True
    if not others or (len(first) == 3 and NUMBER.fullmatch(first[2])):
        return False
    raise file.error(top, f"{names} could be an edge or a header; pass header=True or header=False")
