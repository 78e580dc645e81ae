import errno
import os
import re

import msgspec
import pytest

from splitrt._errors import InputError
from splitrt._files import read_json, read_text, read_toml, write_atomic
from splitrt._schema import convert
from splitrt._words import did_you_mean


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, encoding, line_end, mark):
    (tmp_path / "f").write_bytes(f'{mark}name = "Zoë"{line_end}n = 1{line_end}'.encode(encoding))
    assert read_toml(tmp_path / "f") == {"name": "Zoë", "n": 1}


@pytest.mark.parametrize(
    ("read", "data", "message"),
    [
        (read_text, 'a = 1\nb = "Zoë"'.encode("cp1252"), "line 2.*Save the file as UTF-8"),
        (read_toml, "a = 1\nb = “x”\n".encode(), "line 2.*curly quotes"),
        (read_toml, b"link = 10Mbit\n", "line 1.*needs quotes"),
        (read_toml, b'path = "C:\\data"\n', "paths with /"),
        (read_json, b'{"a": 1,\n}', "not valid JSON.*line.*Remove the comma"),
        (read_json, b"// mine\n{}", "no comments"),
        (read_json, b"```json\n{}\n```", "backticks"),
        (read_json, b"\n", "is empty"),
        (read_json, b'{"a": 1, "a": 2}', "'a' twice"),
        (read_json, b"[" * 100_000, "not valid JSON"),
    ],
    ids=["code page", "curly", "unquoted", "backslash", "comma", "comment", "fence", "empty", "repeat", "deep"],
)
def test_a_faulty_file_is_named_with_the_cause(tmp_path, read, data, message):
    (tmp_path / "mine").write_bytes(data)
    with pytest.raises(InputError, match=f"mine.*{message}"):
        read(tmp_path / "mine")


def test_a_missing_file_gets_a_suggestion_and_a_folder_is_called_one(tmp_path):
    (tmp_path / "job.toml").touch()
    with pytest.raises(InputError, match=r"does not exist. Did you mean job.toml\?"):
        read_text(tmp_path / "job.tml")
    with pytest.raises(InputError, match="is a folder"):
        read_text(tmp_path)


class Strict(msgspec.Struct, forbid_unknown_fields=True):
    batch_size: int = 1


class Lenient(msgspec.Struct):
    items: list[Strict | None]


@pytest.mark.parametrize(
    ("raw", "message"),
    [
        (
            {"items": [{}, {"batchsize": 1}]},
            "f: items[1].batchsize is not a setting. Did you mean items[1].batch_size?",
        ),
        ({"items": [{"zzz": 1}]}, "The settings here are batch_size."),
        ({"items": [{"batch_size": "8"}]}, 'f: items[0].batch_size must be a whole number, not "8".'),
        ({"item": []}, "f: items is missing. Is item meant to be it?"),
        ([], "f: the top level must be a table"),
    ],
)
def test_a_wrong_value_is_named_by_its_place(raw, message):
    with pytest.raises(InputError, match=re.escape(message)):
        convert(raw, Lenient, "f")


def test_only_near_misses_get_a_suggestion():
    assert did_you_mean("EQUID", ["auto", "equid"]) == " Did you mean equid?"
    assert did_you_mean("banana", ["auto", "equid"]) == ""


def test_a_failed_write_keeps_the_old_file_and_leaves_nothing(tmp_path, monkeypatch):
    def disk_full(_descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    write_atomic(tmp_path / "f", b"old")
    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(OSError, match="No space"):
        write_atomic(tmp_path / "f", b"new")
    assert {file.name: file.read_bytes() for file in tmp_path.iterdir()} == {"f": b"old"}


def test_a_private_file_is_owner_only_even_over_a_public_one(tmp_path):
    (tmp_path / "key").touch(0o644)
    write_atomic(tmp_path / "key", b"secret", private=True)
    assert (tmp_path / "key").stat().st_mode & 0o777 == 0o600
