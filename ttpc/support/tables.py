"""CSV and Markdown tables, in which text stays text."""

import csv
import io
import re
from collections.abc import Iterable, Mapping, Sequence

from ttpc.storage import StrPath, write_text

_FORMULA_START = re.compile(r"\s*[=+\-@\uff1d\uff0b\uff0d\uff20]|['\t\r\n]")


def write_csv(path: StrPath, columns: Sequence[str], rows: Iterable[Mapping[str, object]]) -> None:
    """UTF-8 with a byte-order mark, which Excel needs."""
    write_text(path, csv_lines(columns, rows, header=True), "utf-8-sig")


def csv_lines(columns: Sequence[str], rows: Iterable[Mapping[str, object]], header: bool = False) -> str:
    """Text that a spreadsheet would run gets a leading apostrophe."""
    text = io.StringIO()
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)  # a bare semicolon starts a new cell in many locales
    text.write(",".join(columns) + "\r\n" if header else "")
    for row in rows:
        cells = (row.get(column, "") for column in columns)
        writer.writerow(f"'{cell}" if isinstance(cell, str) and _FORMULA_START.match(cell) else cell for cell in cells)
    return text.getvalue()


def markdown(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows)) + "\n"


def plain(text: str) -> str:
    """`text`, with nothing left in it that Markdown or HTML would act on."""
    return re.sub(r"[^\w .,-]|(?<![^\W_])_|_(?![^\W_])", lambda match: f"&#{ord(match[0])};", text)
