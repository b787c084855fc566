"""The parser for edge lists, which have no standard: the separator and the header must be recognised."""

import csv
import io
import re

from cofield.space._graph_formats import Links
from cofield.space._ids import IdIndex, as_ids
from cofield.space._text import TextFile

_NUMBER = re.compile(r"[+-]?[0-9]*[.,]?[0-9]+(?:[eE][+-]?[0-9]+)?")
_COLUMN_NAME = re.compile(
    r"(?:.*[ _.])?(?:from|to|source|target|src|dst|origin|dest(?:ination)?|focal|neighbou?r|tail|head"
    r"|start|end|left|right|row|col(?:umn)?|id|node|vertex|area|region|[ijuv])(?:[ _.]?(?:id|[12abij]))?",
    re.IGNORECASE,
)
_Rows = list[tuple[int, list[str]]]


def parse_csv(file: TextFile, header: bool | None, index: IdIndex | None, weights: bool | None) -> Links:
    rows = _rows(file)
    if not rows:
        raise file.error(1, "the file holds no edges")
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
        links.values = [file.number(line, _decimal(cells[2]), "a weight") for line, cells in rows]
        links.values_are_weights = header and first[2].lower() in ("w", "weight", "weights")
    return links


def _rows(file: TextFile) -> _Rows:
    """The line and the cells of each row that is neither empty nor a comment."""
    text = re.sub(r'(?im)^(?:#(?![,;\t]).*|"?sep=."?)$', "", file.text)
    sample = re.sub(r'"[^"]*"', "", text.lstrip().partition("\n")[0].strip())
    separator = next((mark for mark in ";,\t" if mark in sample), " ")
    if "\t" in sample and not re.search(r"[;,]\t|\t[;,]", sample):
        separator = "\t"
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    rows = []
    try:
        for cells in reader:
            cells = [cell.strip() for cell in cells]
            while cells and not cells[-1]:
                cells.pop()
            if any("\n" in cell for cell in cells):
                raise file.error(reader.line_num, "a quotation runs over the end of a line; close it")
            if cells:
                rows.append((reader.line_num, cells))
    except csv.Error as error:
        raise file.error(reader.line_num, str(error)) from None
    return rows


def _decimal(cell: str) -> str:
    """A decimal comma as a point, unless it might separate thousands."""
    return cell if re.fullmatch(r"[1-9][0-9]{0,2},[0-9]{3}", cell) else cell.replace(",", ".")


def _has_header(file: TextFile, rows: _Rows, index: IdIndex | None) -> bool:
    top, first = rows[0]
    names, others = first[:2], {cell for _, cells in rows[1:] for cell in cells[:2]}
    if len(first) == 3 and not _NUMBER.fullmatch(first[2]) and _NUMBER.fullmatch(rows[-1][1][2]):
        return True
    if any(_NUMBER.fullmatch(name) for name in names) or others.intersection(names):
        return False
    if index is not None:
        return bool((index.search(as_ids(names)) < 0).all())
    if others and all(map(_NUMBER.fullmatch, others)):
        return True
    if all(map(_COLUMN_NAME.fullmatch, names)) and not any(map(_COLUMN_NAME.fullmatch, others)):
        return True
    if not others or (len(first) == 3 and _NUMBER.fullmatch(first[2])):
        return False
    raise file.error(top, f"{names} could be an edge or a header; pass header=True or header=False")
