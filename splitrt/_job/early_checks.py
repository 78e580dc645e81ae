"""Mistakes in the files that a job names, as far as they show without running its code or importing torch."""

import ast
import os
import re
import warnings
from pathlib import Path

from splitrt._errors import InputError
from splitrt._job.code import missing_file
from splitrt._job.references import references
from splitrt._job.settings import Job
from splitrt._words import did_you_mean

#: A coordinator need not have the code for these.
_CLIENTS_OWN = ("data.load", "data.validate")
_READERS = "splitrt.data:"
_CSV = "splitrt.data:csv"
_LOSS_OF_NUMBERS = re.compile(r"(?i)torch\.nn(\.functional)?:(mse|l1|smooth|huber|bce|binary)")
HOLD_ROWS_OUT = (
    "Set data.args.holdout = 0.2 to keep a fifth of them apart, or name a folder with train.csv and test.csv."
)
#: With one of these, a file can define a name that its text does not hold.
_DYNAMIC = re.compile(r"import\s*\*|\b(__getattr__|__dict__|globals|locals|vars|setattr|exec|modules)\b")
#: A larger file is left for the import to judge.
_MOST_SOURCE_BYTES = 1 << 20


def check_named_files(job: Job, *, clients_are_here: bool) -> None:
    """Refuses only what would certainly fail later, or mislead."""
    for table in job.tables_with_code:
        for setting, reference in references(table).items():
            is_needed = clients_are_here or setting not in _CLIENTS_OWN
            if is_needed and (problem := _reference_problem(job.folder, reference)):
                raise InputError(f"{setting} = {reference!r}: {problem}")
    weights = job.model.weights and job.folder / Path(job.model.weights).expanduser()
    if weights and not os.path.lexists(weights):
        raise InputError(f"model.weights: cannot read {weights}: No such file or directory. It is relative to the job.")
    if job.data.load.startswith(_READERS) and clients_are_here and not job.data.args.get("download"):
        for client in job.clients:
            if (path := job.data_path(client)) and not os.path.lexists(path):
                setting = f"clients.{client.name}.data" if client.data else "data.path"
                raise InputError(
                    f"{job.file}: {setting} names {path}, which does not exist. It is relative to the job."
                )
    if job.data.load == _CSV:
        _check_csv(job, clients_are_here)


def _check_csv(job: Job, clients_are_here: bool) -> None:
    if _LOSS_OF_NUMBERS.match(job.train.loss or "") and not job.data.args.get("regression"):
        raise InputError(
            f"{job.file}: train.loss compares numbers, and the labels are read as classes. "
            "Set data.args.regression = true."
        )
    if job.data.test == _CSV and clients_are_here and not job.data.args.get("holdout"):
        test = Path(job.data_path() or job.folder).resolve()
        for client in job.clients:
            if test.is_file() and Path(job.data_path(client) or job.folder).resolve() == test:
                raise InputError(
                    f"{job.file}: data.test would give the rows that {client.name} trains on. {HOLD_ROWS_OUT}"
                )


def _reference_problem(folder: Path, reference: str) -> str | None:
    source, _, attribute = reference.rpartition(":")
    if not source.endswith(".py"):
        return None
    file = (folder / source).resolve()
    if not file.is_file():
        return missing_file(source, folder.resolve())
    try:
        if file.stat().st_size > _MOST_SOURCE_BYTES:
            return None
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # The import gives them.
            tree = ast.parse(file.read_bytes(), file.name)
    except SyntaxError as error:
        return f"importing {source} raised {type(error).__name__}: {error}"
    except (OSError, ValueError, RecursionError):
        return None
    name, text = attribute.partition(".")[0], ast.unparse(tree)
    if _DYNAMIC.search(text) or re.search(rf"\b{re.escape(name)}\b", text):
        return None
    defined = (node.name for node in tree.body if isinstance(node, ast.FunctionDef | ast.ClassDef))
    return f"{source} has no {attribute}.{did_you_mean(name, defined)}"
