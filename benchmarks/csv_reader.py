"""The CSV reader beside a loader of one's own with pandas.read_csv, on 100,000 and 1,000,000 rows.

    python -m benchmarks.csv_reader

A file has a time, ten features and a label. The two readers take turns, three times, and each ratio is of CPU times,
without pandas' import. Memory is the peak that tracemalloc sees in a further reading, over the size of the two arrays.
"""

import statistics
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.tables import hardware, heading, row
from splitrt import data

_FORMS = {"plain": {}, "decimal commas": {"sep": ";", "decimal": ","}, "a gap in every 100 rows": {}}


def write(file: Path, rows: int, form: str) -> None:
    random = np.random.RandomState(0)
    table = pd.DataFrame(random.normal(0, 50, (10_000, 10)).round(3)).add_prefix("sensor_")
    table.insert(0, "time", "2025-03-03 08:00:00")
    table["label"] = random.choice(["walk", "sit", "run"], len(table))
    if "gap" in form:
        table.loc[::100, "sensor_3"] = np.nan
    headings, _, body = table.to_csv(index=False, **_FORMS[form]).partition("\n")
    file.write_text(f"{headings}\n{body * (rows // len(table))}")


def with_pandas(file: Path, form: str) -> tuple[np.ndarray, np.ndarray]:
    table = pd.read_csv(file, **_FORMS[form]).dropna()
    return table.drop(columns=["time", "label"]).to_numpy(np.float32), pd.factorize(table["label"], sort=True)[0]


def with_splitrt(file: Path) -> object:
    return data.csv(file, ignore=["time"], skip_missing=True)


def cpu_s(read: Callable[[], object]) -> float:
    began_s = time.process_time()
    read()
    return time.process_time() - began_s


def peak_bytes(read: Callable[[], object]) -> int:
    tracemalloc.start()
    read()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def main() -> None:
    print(hardware())
    heading("File", "Rows", "splitrt, s", "Times pandas' (range)", "Memory over the arrays", "pandas'")
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "readings.csv")
        for form in _FORMS:
            for rows in (100_000, 1_000_000):
                write(file, rows, form)
                readers = partial(with_splitrt, file), partial(with_pandas, file, form)
                expected = readers[1]()
                for found, wanted in zip(readers[0]().take(np.arange(len(expected[0]))), expected, strict=True):
                    np.testing.assert_array_equal(found, wanted)
                times = [[cpu_s(read) for read in readers] for _ in range(3)]
                low, middle, high = sorted(own / other for own, other in times)
                size_bytes = sum(array.nbytes for array in expected)
                memory = [f"{peak_bytes(read) / size_bytes:.2f}" if form == "plain" else "" for read in readers]
                seconds = statistics.median(own for own, _ in times)
                row(form, f"{rows:,}", f"{seconds:.2f}", f"{middle:.1f} ({low:.1f} to {high:.1f})", *memory)


if __name__ == "__main__":
    main()
