"""Text files as users save them, and errors that give the line."""

import codecs
import csv
import io
import re
from collections.abc import Iterator
from os import PathLike
from pathlib import Path

# UTF-32's little-endian mark starts with UTF-16's, so it is tried first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# Whole numbers as R and spreadsheets also print them: 12, 12.0, 12L, 1e+05.
_COUNT = re.compile(r"([0-9]{1,18}(?:\.0*)?|[0-9](?:\.[0-9]+)?[eE]\+?[01]?[0-9])L?")
NUMBER = re.compile(r"[+-]?(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+)(?:[eE][+-]?[0-9]+)?")

Rows = list[tuple[int, list[str]]]


class TextFile:
    """A decoded file whose lines end in a newline alone."""

    def __init__(self, path: str | PathLike[str], encoding: str | None = None) -> None:
        self.path = Path(path)
        raw = self.path.read_bytes()
        encoding = encoding or _encoding(raw)
        try:
            text = raw.decode(encoding)
        except UnicodeDecodeError as error:
            line = raw[: error.start].decode(encoding, "replace").count("\n") + 1
            raise self.error(
                line, f'this is not {encoding} text; name the encoding, as in encoding="cp1252"'
            ) from None
        # Ctrl-Z ends files from DOS-era programs.
        self.text = re.sub(r"\r+\n|\r", "\n", text.lstrip("\ufeff").removesuffix("\x1a"))
        if "\0" in self.text:
            raise self.error(self.line_at(self.text.index("\0")), "this is not a text file")
        if not self.text.strip():
            raise self.error(1, "the file is empty")

    def rows(self, comment: str | None = None) -> Iterator[tuple[int, list[str]]]:
        """The number and the words of each line that has any."""
        for number, line in enumerate(self.text.split("\n"), 1):
            if words := (line.partition(comment)[0] if comment else line).split():
                yield number, words

    def table(self) -> Rows:
        """The line and the cells of each row that is neither empty nor a comment, whatever the separator."""
        text = re.sub(r'(?im)^(?:#(?:[ \t#].*)?|"?sep=."?)$', "", self.text)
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
                    raise self.error(reader.line_num, "a quotation runs over the end of a line; close it")
                if cells:
                    rows.append((reader.line_num, cells))
        except csv.Error as error:
            raise self.error(reader.line_num, str(error)) from None
        if not rows:
            raise self.error(1, "the file holds no rows")
        return rows

    def line_at(self, offset: int) -> int:
        return self.text.count("\n", 0, offset) + 1

    def count(self, line: int, word: str, meaning: str) -> int:
        """`word` as a whole number that is not negative."""
        if word.isdecimal() and len(word) <= 18:
            return int(word)
        if (match := _COUNT.fullmatch(word)) and (value := float(match[1])).is_integer() and value < 2**53:
            return int(value)
        raise self.error(line, f"expected {meaning}, a whole number, but found {word[:40]!r}")

    def number(self, line: int, word: str, meaning: str) -> float:
        """`word` as a finite number."""
        try:
            value = float(word)
        except ValueError:
            value = float("nan")
        if not abs(value) < float("inf"):
            raise self.error(line, f"expected {meaning}, a finite number, but found {word[:40]!r}")
        return value

    def error(self, line: int, problem: str) -> ValueError:
        return ValueError(f"{self.path}, line {line}: {problem}")


def decimal_point(cell: str) -> str:
    """A decimal comma as a point, unless it might separate thousands."""
    if NUMBER.fullmatch(cell) and not re.fullmatch(r"[1-9][0-9]{0,2},[0-9]{3}", cell):
        return cell.replace(",", ".")
    return cell


def _encoding(raw: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return encoding
    # With no mark, UTF-16 shows in the zero byte of a first character that is ASCII.
    return "utf-16-be" if raw[:1] == b"\0" else "utf-16-le" if raw[1:2] == b"\0" else "utf-8"
