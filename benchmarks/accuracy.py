"""What int8 costs in accuracy: a small CNN on the whole of Fashion-MNIST, over three seeds.

python -m benchmarks.accuracy /usr/share/datasets/fashion-mnist
"""

import statistics
from pathlib import Path

import splitrt
from benchmarks import live
from benchmarks.tables import hardware, heading, row
from splitrt._job.load import DEMO_JOB

SEEDS = (0, 1, 2)


def main() -> None:
    parser = live.parser(__doc__)
    parser.add_argument("data", type=Path, help="the folder with Fashion-MNIST's IDX files")
    arguments = parser.parse_args()
    out = live.out_folder(arguments)
    settings = [
        *(f"data.{use}=splitrt.data:fashion_mnist" for use in ("load", "test")),
        f"data.path={arguments.data.resolve()}",
        live.devices("clients", 'name = "c", count = 3'),
        live.devices("helpers", 'name = "h"'),
        *("plan.cuts=[4, 15]", "train.pace=free", "train.rounds=2", "train.batch_size=64"),
    ]
    heading("Codec", *(f"Seed {seed}" for seed in SEEDS), "Mean")
    for codec in ("none", "int8"):
        runs = [
            splitrt.run(
                DEMO_JOB, out=out / f"{codec}-{seed}", settings=[*settings, f"wire.codec={codec}", f"train.seed={seed}"]
            )
            for seed in SEEDS
        ]
        accuracies = [run.rounds[-1].test_accuracy or 0.0 for run in runs]
        row(codec, *(f"{accuracy:.2%}" for accuracy in (*accuracies, statistics.fmean(accuracies))))
    print(f"\n{hardware()}")


if __name__ == "__main__":
    main()
