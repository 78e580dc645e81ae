"""CSV files as users save them give the values of a clean one, or an error that names the cause."""

import random

import numpy as np
import pytest
import torch
from torch.utils.data import ConcatDataset, Subset

from splitrt import data
from splitrt._client.data import ClientData
from splitrt._clock import Clock
from splitrt._data.classes import agree
from splitrt._data.columns import Columns, columns_of
from splitrt._data.formats import csv as csv_format
from splitrt._data.source import open_client_data, open_test_data, open_validation_data
from splitrt._errors import InputError
from splitrt._job.code import Code
from splitrt._job.settings import DataSettings, ModelSettings, TrainSettings
from splitrt._transport import messages as m

READER = "splitrt.data:csv"
CLEAN = "a,b,label\n1.5,1200,walk\n-0.25,3,sit\n"
VALUES = [([1.5, 1200.0], "walk"), ([-0.25, 3.0], "sit")]


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "a.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return data.csv(tmp_path / "a.csv", **options)

    return read


def samples(dataset):
    return [
        (inputs.tolist(), dataset.classes[label]) for inputs, label in map(dataset.__getitem__, range(len(dataset)))
    ]


def numbered(count):
    return "x,label\n" + "".join(f"{-row},{row % 3}\n" for row in range(count))


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.rstrip(),
        CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", "\r\r\n"),
        CLEAN.replace(",", "\t").encode("utf-16"),
        CLEAN.replace(",", "|"),
        CLEAN.replace(",", ";"),
        CLEAN.replace(",", " , "),
        CLEAN.replace("-", "\N{MINUS SIGN}"),
        CLEAN.replace("label", "Label"),
        CLEAN.replace("\n", ",,\n") + ",,,,\n\n",
        "sep=;\na;b;label\n1,5;1200;walk\n-0,25;3;sit\n",
        "a;b;label\n1,5;1.200;walk\n-0,25;3;sit\n",
        "a;b;label\n1,5;1\N{NO-BREAK SPACE}200,0;walk\n-0,25;3;sit\n",
        "a\tb\tlabel\n1,500\t1200\twalk\n-0,250\t3\tsit\n",
        'a,b,label\n"1,5",1200,walk\n"-0,25",3,sit\n',
        'a,b,label\n1.5,"1,200",walk\n-0.25,3,sit\n',
        '"","a","b","label"\n"1",1.5,1.2e3,"walk"\n"2",-.25,+3,"sit"\n',
        'a, b, label\n1.5, 1200, "walk"\n-0.25, 3, "sit"\n',
        "Unnamed: 0,label,a,b\n0,walk,1.5,1200\n1,sit,-0.25,3\n",
        "a,,b,label\n1.5,,1200,walk\n-0.25, ,3,sit\n",
        "Pump 7; March, 2025\n\n" + CLEAN,
        "a,b,label\n1.5,1200,walk\n\n \na,b,label\n-0.25,3,sit,\n",
    ],
)
def test_a_file_as_it_was_saved_gives_the_clean_values(read, content):
    dataset = read(content)
    assert (samples(dataset), dataset.columns, dataset.classes) == (VALUES, ["a", "b"], ["sit", "walk"])
    assert dataset[0][0].dtype == torch.float32


@pytest.mark.parametrize("seed", range(12))
def test_drawn_tables_come_back_wherever_the_blocks_end(read, monkeypatch, seed):
    monkeypatch.setattr(csv_format, "_BLOCK_CELLS", seed)
    draw = random.Random(seed)
    delimiter, mark = ",;\t"[seed % 3], ".,"[seed // 3 % 2]
    names = ["a, b", "c.d", "e;f"]
    table = [([draw.randrange(-(10**5), 10**5) / 8 for _ in "xy"], draw.choice(names)) for _ in range(150)]
    marks = str.maketrans(".,", ",.") if mark == "," else {}
    lines = [delimiter.join(["x", "y", "label", "note"])]
    for values, name in table:
        cells = [format(value, "," * (draw.random() < 0.01)).translate(marks) for value in values]
        note = "two\nlines" if draw.random() < 0.04 else ""
        lines.append(delimiter.join(f'"{cell}"' for cell in [*cells, name, note]))
    text = "\n".join(lines) + "\n"
    assert samples(read(text, ignore=["note"])) == table
    with pytest.raises(InputError, match=f"line {text.count(chr(10)) + 1}, column 'y' is not a number"):
        read(text + delimiter.join(["1", "?", "c.d", ""]), ignore=["note"])


@pytest.mark.parametrize("seed", range(4))
def test_numpy_reads_a_drawn_file_as_the_csv_module_does(read, monkeypatch, seed):
    odd = ["", " ", "NA", "nan", "#N/A", "TRUE", "1_0", "1.234", '"1,234"', '"2,5"', "2.5", "1 200", "inf", "x", " 7 "]
    odd += ['"7"', ' "7"', ' "a,b"', '"a\nb"', "Sit", '5"', "1e3", "\N{MINUS SIGN}1"]
    draw, at_once = random.Random(seed), csv_format._Reading._at_once
    monkeypatch.setattr(csv_format, "_RISING_ROWS", 4)
    monkeypatch.setattr(csv_format, "_BLOCK_CELLS", 0)

    def outcome(method, text, options):
        monkeypatch.setattr(csv_format._Reading, "_at_once", method)
        try:
            dataset = read(text, features=["0", "1"], **options)
        except InputError as error:
            return str(error)
        return dataset.classes, [each.tolist() for each in dataset.take(np.arange(len(dataset)))]

    for _ in range(150):
        options = {"skip_missing": draw.random() < 0.7, "regression": draw.random() < 0.3}
        delimiter, some = draw.choice(",;\t"), draw.sample(odd, 2)
        rows = [["0", "1", "label", "note"]]
        for _ in range(20):
            label = "4" if options["regression"] else draw.choice(["sit", "walk", "3"])
            cells = [draw.choice(some) if draw.random() < 0.08 else cell for cell in ("12", "-3", label, "")]
            rows.append(rows[0] if draw.random() < 0.02 else cells)
        text = "".join(delimiter.join(row) + "\n" for row in rows)
        assert outcome(at_once, text, options) == outcome(lambda *_: None, text, options), text


@pytest.mark.parametrize("row", [",2,sit", "1,NA,run", "1,2,", "TRUE,2,sit", "1 200,2,sit"])
def test_only_the_first_block_with_an_odd_cell_is_read_cell_by_cell(read, monkeypatch, row):
    blocks, slowly = [], csv_format._Reading._cell_by_cell
    monkeypatch.setattr(csv_format, "_BLOCK_CELLS", 0)
    monkeypatch.setattr(csv_format._Reading, "_cell_by_cell", lambda *given: blocks.append(1) or slowly(*given))
    dataset = read("a,b,label\n" + f"1,2,sit\n{row}\n" * 50, skip_missing=True)
    assert len(blocks) <= 1 and dataset.classes == ["sit"]


def test_a_feature_may_rise_where_a_clock_may_not(read):
    def file(values):
        return "t,label\n" + "".join(f"{value},x\n" for value in values)

    draws = np.random.RandomState(0).random_sample(60)
    warming = 80 - 60 * np.exp(-np.arange(60) / 20)
    assert len(read(file(warming))) == len(read(file(np.sort(draws)))) == 60
    with pytest.raises(InputError, match="looks like a time"):
        read(file(np.cumsum(20 + 2 * draws + 5000 * (draws > 0.9))))


@pytest.mark.parametrize(
    ("row", "message"),
    [
        *((f"7,{cell},sit", ", column 'b' has no value") for cell in ("", " ", "NaN", "#N/A", "#DIV/0!", "NA")),
        *((f"7,{cell},sit", ", column 'b' is infinite, or too large") for cell in ("inf", "-1e39", "1e999")),
        *((f"7,{cell},sit", ", column 'b' is not a number") for cell in ("77 kg", "77_01", "77%", "7.7.7")),
        *((f"7,7,{cell}", ", column 'label' has no value") for cell in ("", "nan", "#N/A")),
        ("7,7,Sit", ", column 'label' differs from an earlier label only in its capitals"),
        ("7,7,77.5", ", column 'label' is no whole number.*regression = true"),
        ('7,"77,5",sit', ", column 'b' has the decimal mark ','"),
        ("7,77", " has 2 cells, and the headings in line 1 have 3"),
        ("7,77,5,sit", " has 4 cells.*needs quotes"),
        ('7,77,"sit\n7,7,sit', " cannot be read.*quotes"),
    ],
)
def test_a_bad_cell_is_named_and_not_quoted(read, tmp_path, row, message):
    with pytest.raises(InputError, match=f"a.csv, line 5{message}") as caught:
        read(f"{CLEAN}\n{row}\n")
    assert "77" not in str(caught.value).replace(str(tmp_path), "")


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "has no column 'label'"),
        (b"PK\x03\x04\0\0\xff,\xfe", {}, "must be CSV"),
        ("a,labels\n1,2\n", {}, "Did you mean labels?"),
        ("1,2,labelled\n", {}, r"no column 'label'\. Name"),
        (CLEAN, {"label": "sit"}, r"no column 'sit'\. Name"),
        ("acceleration,,label\n1,2,x\n", {}, "line 2 has a value in column 2, which has no heading"),
        ("a,a,label\n1,2,x\n", {}, "several columns named 'a'"),
        (CLEAN, {"features": ["a", "B"]}, "no column 'B'. Did you mean b?"),
        (CLEAN, {"ignore": ["c"]}, "no column 'c'.*data.args.ignore"),
        (CLEAN, {"features": ["a", "label"]}, "without the label"),
        (CLEAN, {"mean": [1, 2, 3]}, "each of the 2 features"),
        (CLEAN, {"lable": "b"}, "Did you mean label?"),
        (CLEAN, {"holdout": 20}, "holdout must be"),
        ("a;label\n1.234;x\n", {}, "line 2, column 'a' could be a fraction or thousands"),
        ("a,label\n1,Büro\n".encode("cp1252"), {}, "line 2, column 'label'.*UTF-8"),
        ("°C,label\n1,x\n".encode("cp1252"), {"features": ["°C"]}, "UTF-8"),
        ("Time (ms),a,label\n5,1,x\n", {}, r'a time or an id.*ignore = \["Time \(ms\)"\]'),
        (numbered(30).replace("-", ""), {}, "'x' looks like a time or an id"),
        (numbered(300), {"label": "x", "features": ["label"]}, "too many different values.*regression"),
    ],
)
def test_a_file_that_leaves_a_doubt_is_refused(read, content, options, message):
    with pytest.raises(InputError, match=message):
        read(content, **options)


def test_the_settings_that_the_errors_name_settle_them(read):
    assert samples(read("a;label\n1.250;x\n", decimal=".")) == [([1.25], "x")]
    assert samples(read("a;label\n1.250;x\n", decimal=",")) == [([1250.0], "x")]
    assert samples(read("time,a,label\n12:00,TRUE,x\n", ignore=["time"])) == [([1.0], "x")]
    assert samples(read("id,b,label,a\n1,2,x,3\n", features=["a", "id"])) == [([3.0, 1.0], "x")]
    skipping = read(CLEAN + "1,,run\n1,2,#N/A\n", skip_missing=True)
    assert (samples(skipping), skipping.classes) == (VALUES, ["sit", "walk"])


def test_labels_have_one_spelling_and_numbers_go_by_value(read):
    dataset = read("a,label\n1,10\n1, 3.0\n1,3 \n1,-1\n1,2e0\n")
    assert (dataset.classes, dataset.targets.tolist()) == (["-1", "2", "3", "10"], [3, 2, 2, 0, 1])
    assert read("a,label\n1,TRUE\n1,True\n1,None\n1,e\u0301\n1,é\n").classes == ["None", "true", "é"]
    assert agree([["0", "10"], ["1", "2"]]) == ["0", "1", "2", "10"]
    assert agree([["1", "10", "2"], ["3"]]) == ["1", "10", "2", "3"]


def test_a_regression_has_a_float_for_each_row_and_scaling_precedes_rounding(read):
    dataset = read("a;b;y\n1700000001;4;2,5\n1700000003;0;7\n", label="y", regression=True, mean=[1.7e9, 2], std=2)
    inputs, targets = dataset.take(np.arange(2))
    assert (inputs.tolist(), targets.tolist(), dataset.classes) == ([[0.5, 1], [1.5, -1]], [[2.5], [7]], None)
    assert targets.dtype == torch.float32


def test_held_out_rows_are_apart_and_keep_their_side_as_the_file_grows(read, monkeypatch):
    def rows(count, split):
        return {-int(inputs[0]) for inputs, _ in samples(read(numbered(count), split=split, holdout=0.2))}

    train, test = rows(500, "train"), rows(500, "test")
    assert train | test == set(range(500)) and not train & test and 80 < len(test) < 120
    monkeypatch.setattr(csv_format, "_BLOCK_CELLS", 0)
    assert {row for row in rows(700, "test") if row < 500} == test
    assert len(read(numbered(500), limit=7)) == 7


def test_a_folder_has_a_file_for_each_split(tmp_path):
    (tmp_path / "train.csv").write_text(numbered(5))
    with pytest.raises(InputError, match=r"test\.csv does not exist"):
        data.csv(tmp_path, split="test")
    (tmp_path / "test.csv").write_text(numbered(2))
    assert [len(data.csv(tmp_path, split=split, holdout=0.5)) for split in ("train", "test")] == [5, 2]


def test_under_reload_a_line_counts_once_it_has_ended(tmp_path):
    settings, file = DataSettings(load=READER, test=READER, reload=True), tmp_path / "a.csv"
    whole = "label,a\né,1.25\nb,3.75\n".encode()
    for size in range(len(whole) + 1):
        file.write_bytes(whole[:size])
        expected = [([1.25], "é"), ([3.75], "b")][: max(0, whole[:size].count(b"\n") - 1)]
        assert samples(open_client_data(settings, Code(None), "pi", str(file), 0, 1, 0)) == expected
    file.write_bytes(whole[:-2])
    assert len(open_test_data(settings, Code(None), str(file))) == 1


def test_a_client_whose_file_comes_to_have_other_columns_sits_out(tmp_path):
    (file := tmp_path / "a.csv").write_text(CLEAN)
    data_settings = DataSettings(load=READER, reload=True)
    setup = m.Setup(ModelSettings(build="net.py:build"), data_settings, TrainSettings(), 0, 1)
    client, order = ClientData("pi", setup, Code(None), str(file)), m.Recount(classes=["sit", "walk"], round=2)
    assert client.describe(Clock())[0].columns == ["a", "b"]
    file.write_text(CLEAN.replace("a,b", "b,a"))
    assert "another order" in client.reload(order).problem
    file.write_text(CLEAN + "1,2,run\n1,2,wa")
    count = client.reload(order)
    assert (count.samples, count.new_classes) == (3, ["run"])


def test_a_client_does_not_validate_on_the_rows_that_it_trains_on(tmp_path):
    (tmp_path / "a.csv").write_text(numbered(100))
    place = Code(None), "pi", str(tmp_path / "a.csv"), 0, 1, 0
    with pytest.raises(InputError, match="holdout"):
        open_validation_data(DataSettings(load=READER, validate=READER), *place)
    settings = DataSettings(load=READER, validate=READER, args={"holdout": 0.3})
    assert len(open_client_data(settings, *place)) + len(open_validation_data(settings, *place)) == 100


def test_columns_are_compared_through_subsets_and_joined_files(read):
    one, swapped = read(CLEAN), read(CLEAN.replace("a,b", "b,a"))
    assert columns_of(Subset(ConcatDataset([one, one]), [0])) == ["a", "b"]
    with pytest.raises(InputError, match=r'part 2 .* another order.*features = \["a", "b"\]'):
        columns_of(ConcatDataset([one, swapped]))
    assert "it has 'c' and lacks 'b'" in Columns(["a", "b"], "pi").objection(["a", "c"], "jetson")
