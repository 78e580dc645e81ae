"""Make the Fashion-MNIST sample in splitrt/_demo/sample from Debian's dataset-fashion-mnist package.

Usage: python scripts/make_sample.py [--source FOLDER] [--out FOLDER]
"""

import argparse
import gzip
from pathlib import Path

import numpy as np

from splitrt._data.formats import idx

# The most that stays under 3 MB with some room to spare.
PER_CLASS = {"train": 540, "test": 100}


def write_idx(file: Path, array: np.ndarray) -> None:
    header = bytes([0, 0, 8, array.ndim]) + np.array(array.shape, ">u4").tobytes()
    file.write_bytes(gzip.compress(header + array.astype(np.uint8).tobytes(), mtime=0))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--source", type=Path, default=Path("/usr/share/datasets/fashion-mnist"))
    parser.add_argument("--out", type=Path, default=Path(__file__).parents[1] / "splitrt" / "_demo" / "sample")
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    for split, count in PER_CLASS.items():
        files = idx.find(arguments.source, "FashionMNIST", split)
        if files is None:
            parser.error(f"{arguments.source} holds no Fashion-MNIST. Run: apt-get install dataset-fashion-mnist")
        images, labels = idx.read(*files)
        rows = np.sort(np.concatenate([np.flatnonzero(labels == label)[:count] for label in np.unique(labels)]))
        for file, array in zip(files, (images[rows, 0], labels[rows]), strict=True):
            write_idx(arguments.out / f"{file.name.removesuffix('.gz')}.gz", array)


if __name__ == "__main__":
    main()
