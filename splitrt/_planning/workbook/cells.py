"""The cells of an .xlsx file, read within the limits on its size."""

import re
import warnings
import zipfile
from pathlib import Path
from typing import IO, Any

from splitrt import _limits as limits
from splitrt._errors import InputError
from splitrt._files import reading, too_large
from splitrt._limits import check_count

#: The cells that hold something, by row and column. Both count from 1.
Cells = dict[int, dict[int, Any]]

_XML_SUFFIXES = (".xml", ".rels")
_VALUE = re.compile(rb"<(?:\w+:)?(?:v|is)>")
_FIX = "Copy the measurements into a workbook of their own."


def read_cells(path: Path) -> dict[str, Cells]:
    """By sheet. A formula counts as the value that the spreadsheet last computed for it."""
    try:
        import openpyxl
    except ImportError:
        raise InputError("Reading a workbook needs openpyxl. Install it: pip install openpyxl") from None
    with reading(path) as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            _check_size(path, file)
            # Read-only, as otherwise each cell of a merged or formatted range is made, and there can be billions.
            book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
            check_count(len(book.worksheets), limits.WORKBOOK_SHEETS, "sheets", path, _FIX)
            return {sheet.title.strip(): _cells(sheet, path) for sheet in book.worksheets}
        except InputError:
            raise
        except Exception:  # openpyxl passes on whatever its zip and XML readers raise.
            raise InputError(f"{path} is not an Excel workbook. Save it as .xlsx, without a password.") from None


def _check_size(path: Path, file: IO[bytes]) -> None:
    if path.stat().st_size > limits.WORKBOOK_BYTES or not path.is_file():
        raise too_large(path, limits.WORKBOOK_BYTES, _FIX)
    with zipfile.ZipFile(file) as archive:
        parts = [part for part in archive.infolist() if part.filename.lower().endswith(_XML_SUFFIXES)]
        # zipfile unpacks no more of a part than the size that it states.
        if sum(part.file_size for part in parts) > limits.WORKBOOK_XML_BYTES:
            raise too_large(f"{path}, once unpacked,", limits.WORKBOOK_XML_BYTES, _FIX)
        sheets = [part for part in parts if re.search(r"worksheets/[^/]+$", part.filename)]
        check_count(len(sheets), limits.WORKBOOK_SHEETS, "sheets", path, _FIX)
        filled = sum(len(_VALUE.findall(archive.read(part))) for part in sheets)
    check_count(filled, limits.WORKBOOK_CELLS, "filled cells", path, _FIX)


def _cells(sheet: Any, path: Path) -> Cells:
    cells: Cells = {}
    sheet.reset_dimensions()  # Some programs state wrong ones.
    rows = sheet.iter_rows(max_row=limits.SHEET_ROWS, max_col=limits.SHEET_COLUMNS, values_only=True)
    for number, row in enumerate(rows, 1):
        if row.count(None) < len(row):
            filled = {column: cell for column, cell in enumerate(row, 1) if cell is not None and str(cell).strip()}
            if filled:
                cells[number] = filled
    if limits.SHEET_ROWS in cells:
        raise InputError(f"{path}, sheet {sheet.title} reaches row {limits.SHEET_ROWS:,}, which is the limit. {_FIX}")
    return cells


def cell_name(row: int, column: int) -> str:
    from openpyxl.utils import get_column_letter

    return f"{get_column_letter(column)}{row}"
