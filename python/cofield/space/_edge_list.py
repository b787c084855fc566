"""The parser for edge lists, which have no standard: the separator and the header must be recognised."""

import re

from cofield.space._graph_formats import Links
from cofield.space._ids import IdIndex, as_ids
from cofield.space._text import NUMBER, Rows, TextFile, decimal_point

_MISSING = re.compile(r"n/?a|<na>|nan|null|none|#.*", re.IGNORECASE)
_WEIGHT_NAMES = ("w", "weight", "weights")
_COLUMN_NAME = re.compile(
    r"(?:.*[ _.])?(?:from|to|source|target|src|dst|origin|dest(?:ination)?|focal|neighbou?r|tail|head"
    r"|start|end|left|right|row|col(?:umn)?|id|node|vertex|area|region|[ijuv])(?:[ _.]?(?:id|[12abij]))?",
    re.IGNORECASE,
)


def parse_csv(file: TextFile, header: bool | None, index: IdIndex | None, weights: bool | None) -> Links:
    rows = file.table()
    top, first = rows[0]
    for line, cells in rows:
        if len(cells) != len(first):
            raise file.error(line, f"expected {len(first)} values as on line {top}, but found {cells[:5]}")
    if len(first) > 2 and not first[0] and header is None:
        header = True
    if len(first) > 2 and (header or (header is None and not any(map(NUMBER.fullmatch, first)))):
        columns = _columns(first)
        rows = [(line, [cells[j] for j in columns]) for line, cells in rows]
        first = rows[0][1]
    if len(first) not in (2, 3):
        raise file.error(top, f"expected two ids and perhaps a weight, but found {len(first)} columns")
    if header is None:
        header = _has_header(file, rows, index)
    rows = rows[header:]
    links = Links(directed=False)
    for line, cells in rows:
        ends = cells[:2]
        if header and cells == first:
            raise file.error(line, "the header is repeated; remove this line")
        # Beside text, NA may be a real code.
        if not all(ends) or (any(map(_MISSING.fullmatch, ends)) and any(map(NUMBER.fullmatch, ends))):
            raise file.error(line, "an id is missing; remove this line, and list any islands as ids=")
        links.add(line, ends[0], ends[1:])
    if len(first) == 3 and weights is not False:
        meaning = "a weight (weights=False ignores the column)"
        links.values = [file.number(line, decimal_point(cells[2]), meaning) for line, cells in rows]
        links.values_are_weights = header and first[2].lower() in _WEIGHT_NAMES
    return links


def _columns(names: list[str]) -> list[int]:
    """The columns of the two ids and then the weight, as far as their headings tell."""
    # pandas and R write row numbers under an empty heading.
    columns = [j for j, name in enumerate(names) if name]
    weight = [j for j in columns if names[j].lower() in _WEIGHT_NAMES][:1]
    ends = [j for j in columns if _COLUMN_NAME.fullmatch(names[j]) and names[j].lower() != "id"]
    if len(ends) != 2:
        return [j for j in columns if j not in weight] + weight
    rest = [j for j in columns if j not in ends]
    return ends + (weight or rest)


def _has_header(file: TextFile, rows: Rows, index: IdIndex | None) -> bool:
    top, first = rows[0]
    names, others = first[:2], {cell for _, cells in rows if cells != first for cell in cells[:2]}
    if any(map(NUMBER.fullmatch, names)) or others.intersection(names):
        return False
    if index is not None:
        return bool((index.search(as_ids(names)) < 0).all())
    if len(first) == 3 and NUMBER.fullmatch(rows[-1][1][2]):
        return not NUMBER.fullmatch(first[2])
    if all(map(_COLUMN_NAME.fullmatch, names)) and not any(map(_COLUMN_NAME.fullmatch, others)):
        return True
    if not others:
        return False
    # Words above numbers are headings, but a code such as 2A may be an id among them.
    if all(map(NUMBER.fullmatch, others)) and not any(name[:1].isdigit() for name in names):
        return True
    raise file.error(top, f"{names} could be an edge or a header; pass header=True or header=False")
