"""One testbed, laid out as people lay out spreadsheets."""

import zipfile

import openpyxl
import pytest

from splitrt._errors import InputError
from splitrt._planning.workbook.reader import read_workbook

TIMES = [(8.5, 15, 0), (46, 144, 1.5), (7.125, 3, 0.25), (20, 41, 2), (5, 9, 0), (1, 2, 0.5)]
SIZES = [(32, 10), (64, 144), (16, 0), (8, 300), (4, 20), (1, 5)]
HEADINGS = {3: ("forward", "backward", "update"), 2: ("activation", "weights")}


def heads(rows):
    return HEADINGS[len(rows[0])]


def sums(rows):
    return tuple(map(sum, zip(*rows, strict=True)))


def numbered(rows, start=1):
    return [(number, *row) for number, row in enumerate(rows, start)]


def write(path, sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path / "book.xlsx")
    return path / "book.xlsx"


LAYOUTS = {
    "bare": lambda rows: rows,
    "headed": lambda rows: [heads(rows), *rows],
    "reversed": lambda rows: [row[::-1] for row in [heads(rows), *rows]],
    "numbered": lambda rows: [("Layer #", *heads(rows)), *numbered(rows)],
    "numbered last": lambda rows: [(*heads(rows), "layer"), *[(*row[1:], row[0]) for row in numbered(rows)]],
    "numbered, bare": numbered,
    "index of pandas": lambda rows: [(None, *heads(rows)), *numbered(rows, 0)],
    "sorted by time": lambda rows: [("layer", *heads(rows)), *sorted(numbered(rows), key=lambda row: row[1])],
    "sorted, in German": lambda rows: [("Schicht", *heads(rows)), *numbered(rows)[::-1]],
    "blocks and runs": lambda rows: [
        ("block", "n", *heads(rows)),
        *[(n // 2, 9 * n, *row) for n, *row in numbered(rows)],
    ],
    "possessive": lambda rows: [[f"Layer's {name} step" for name in heads(rows)], *rows],
    "named": lambda rows: [(name, *row) for name, row in zip(["a", "max", "sum", "b", "mean", "c"], rows, strict=True)],
    "total on the left": lambda rows: [("layer", *heads(rows)), *numbered(rows), ("Total:", *sums(rows))],
    "total on the right": lambda rows: [*rows, (), (*sums(rows), "TOTAL")],
    "total on top": lambda rows: [heads(rows), (*sums(rows), "sum"), *rows],
    "stale total": lambda rows: [heads(rows), *rows, (*sums(rows[1:]), "total")],
    "total without a number": lambda rows: [("layer", *heads(rows)), *numbered(rows), ("Gesamt", *sums(rows))],
    "total as a formula": lambda rows: [*rows, (*["=SUM(A1:A6)"] * len(rows[0]), "total")],
    "subtotals and a mean": lambda rows: [
        *rows[:3],
        (*sums(rows[:3]), "subtotal"),
        *rows[3:],
        (*sums(rows[3:]), "subtotal"),
        (*sums(rows), "total"),
        (*[each / 6 for each in sums(rows)], "Average"),
    ],
    "column of totals": lambda rows: [("Total", *heads(rows)), *[(sum(row), *row) for row in rows]],
    "bare column of totals": lambda rows: [(*row, sum(row)) for row in rows],
    "spreads": lambda rows: [(f"{heads(rows)[0]} std", *heads(rows)), *[(0.1, *row) for row in rows]],
    "title and footnote": lambda rows: [("May",), ("batch size", 32), (), heads(rows), *rows, (), ("By the lab",)],
    "indented": lambda rows: [(), *[(None, None, *row) for row in rows]],
    "text with commas": lambda rows: [[str(cell).replace(".", ",") for cell in row] for row in rows],
    "other words": lambda rows: [
        {3: ("Weight update (ms)", "bwd_ms", "ForwardTime"), 2: ("Parameters [KB]", "Output size")}[len(rows[0])],
        *[row[::-1] for row in rows],
    ],
    "other units": lambda rows: [
        [f"{name} ({'s' if len(rows[0]) == 3 else 'MB'})" for name in heads(rows)],
        *[[cell / (1000 if len(row) == 3 else 1024) for cell in row] for row in rows],
    ],
    "row of units": lambda rows: [
        heads(rows),
        ["µs" if len(rows[0]) == 3 else "bytes"] * len(rows[0]),
        *[[cell * (1000 if len(row) == 3 else 1024) for cell in row] for row in rows],
    ],
}


@pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)
def test_every_layout_gives_the_same_figures(tmp_path, layout):
    book = read_workbook(write(tmp_path, {"pi": layout(TIMES), "memory": layout(SIZES)}))
    assert book.sheet("pi") == [pytest.approx(row) for row in TIMES]
    assert [(each.output_bytes, each.memory_bytes) for each in book.layers] == [
        (1024 * activation, 1024 * (activation + weights)) for activation, weights in SIZES
    ]
    assert book.remarks == []


def test_notes_are_left_out_and_unknown_headings_read_in_order_with_a_remark(tmp_path):
    sheets = {"May": [("Measured in May",), ("batch", 32)], "Summary": [("pi", 1, 2, 3)] * 9, "memory": SIZES}
    book = read_workbook(write(tmp_path, sheets | {"pi": [("vorwärts", "rückwärts", "Update"), *TIMES]}))
    assert book.devices == {"pi": TIMES}
    may, summary, pi = book.remarks
    assert "sheet May" in may and "sheet Summary" in summary and "A1, B1 are not understood" in pi


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([*TIMES[:5], sums(TIMES[:5])], "cell A6 begins a row that is the sum of the others"),
        ([*TIMES[:5], [each / 5 for each in sums(TIMES[:5])]], "cell A6 begins a row that is the mean"),
        ([*TIMES[:4], sums(TIMES[:4]), TIMES[1]], "cell A5 begins a row that is the sum"),
        ([("forward (images/s)", "backward", "update"), *TIMES], "cell A1 .* another measure"),
        ([(*row, 7) for row in TIMES], "cell D1 begins one column of numbers too many"),
        ([row[:3] for row in numbered(TIMES)], "cell A1 begins a column that counts up"),
        ([("layer", "forward", "backward"), *[row[:3] for row in numbered(TIMES)]], "A1 .* without one for update"),
        ([("forward", "backward", "total"), *TIMES], "without one for update"),
        ([("fwd", "forward", "backward", "update"), *[(1, *row) for row in TIMES]], "cells A1 and B1 both"),
        ([("backward", "hin", "update"), *TIMES], "cell B1 has a heading that is not understood"),
        ([("forward (min)", "backward", "update"), *TIMES], "cell A1 holds 'forward .min.'"),
        ([("Times in seconds",), heads(TIMES), *TIMES], "cell A1 speaks of another unit"),
        ([("layer", *heads(TIMES)), *numbered(TIMES[:5]), (5, *TIMES[5])], "cell A7 .* as A6 does"),
        ([*TIMES[:5], (*TIMES[5], "mean")], "cell D6 holds 'mean'"),
        ([*TIMES[:5], ("1,234", 1, 1)], "Cell A6 needs a number"),
        ([*TIMES[:5], (1, True, 1)], "Cell B6 needs a number"),
        ([*TIMES[:5], (1, 1, -1)], "Cell C6 needs a number"),
        ([(0, 1, 2), *TIMES[1:]], "cell A1 begins a row that counts the columns"),
        ([heads(TIMES)], "has no numbers"),
        (TIMES[:5], "5 layers, in A1:C5, but sheet memory has 6"),
    ],
)
def test_what_is_ambiguous_is_refused_by_its_cell_once_the_sheet_is_used(tmp_path, rows, message):
    book = read_workbook(write(tmp_path, {"pi": rows, "VM": TIMES, "memory": SIZES}))
    assert book.sheet("VM") == TIMES
    with pytest.raises(InputError, match=f"sheet pi.*{message}"):
        book.sheet("pi")


def test_sheets_that_list_the_layers_in_different_orders_are_refused(tmp_path):
    def named(names, rows):
        return [(name, *row) for name, row in zip(names, rows, strict=True)]

    book = read_workbook(write(tmp_path, {"pi": named("abdcef", TIMES), "memory": named("abcdef", SIZES)}))
    with pytest.raises(InputError, match="another layer in cell A3"):
        book.sheet("pi")


def test_a_far_cell_costs_nothing_and_a_file_that_unpacks_to_too_much_is_refused(tmp_path):
    file = write(tmp_path, {"pi": TIMES, "memory": SIZES})
    book = openpyxl.load_workbook(file)
    book["pi"]["XFD1048576"] = "end"
    book.save(file)
    assert read_workbook(file).sheet("pi") == TIMES
    with zipfile.ZipFile(file, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet9.xml", b" " * (9 << 20))
    with pytest.raises(InputError, match="once unpacked, is larger than 8 MiB"):
        read_workbook(file)
