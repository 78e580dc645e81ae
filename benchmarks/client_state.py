"""FedBN, FedPer and SCAFFOLD beside FedAvg, in live runs on skewed Fashion-MNIST: accuracy and round time.

    python -m benchmarks.client_state /usr/share/datasets/fashion-mnist

The methods take turns, seed by seed. The global accuracy is the last model's on the test images. The personal one is
each client's own model on those images, with the classes weighted as in its training data; clients count by their
samples. Under FedAvg and SCAFFOLD a client's own model is the global one.
"""

import statistics
from pathlib import Path

import torch
from safetensors.torch import load_file

import splitrt
import splitrt.data
from benchmarks import live
from benchmarks.jobs.nets import cnn
from benchmarks.tables import hardware, heading, row
from splitrt._runs.folder import RunFolder

CLIENTS, SAMPLED, BATCHES, TEST_IMAGES = 8, 4, 20, 3000
NET = {"channels": 1, "width": 8}
IMAGES = {"size": 32, "channels": 1, "mean": 0.29, "std": 0.35}
METHODS = {
    "FedAvg": {},
    "FedBN": {"model.local": ["1", "5", "9"]},
    "FedPer": {"model.local": ["15"]},
    "SCAFFOLD": {
        "train.strategy": {"name": "examples/scaffold.py:Scaffold", "clients": CLIENTS},
        "train.gradient_rule": "examples/scaffold.py:Correction",
    },
}


def job(data: Path, rounds: int, seed: int) -> dict:
    return {
        "model": {"build": "benchmarks/jobs/nets.py:cnn", "args": NET},
        "data": {
            "load": "splitrt.data:fashion_mnist",
            "path": str(data),
            "args": IMAGES | {"limit": 12_000},
            "partition": "dirichlet",
            "alpha": 0.3,
        },
        "train": {
            "rounds": rounds,
            "seed": seed,
            "clients_per_round": SAMPLED,
            "batches_per_round": BATCHES,
            "optimizer": {"name": "SGD", "lr": 0.05},
        },
        "plan": {"cuts": [4, 15], "kernels": "stock"},
        "wire": {"codec": "none"},
        "clients": [{"name": "c", "count": CLIENTS}],
        "helpers": [{"name": "h"}],
    }


@torch.no_grad()
def accuracies(run: splitrt.Run, is_personal: bool, images: torch.Tensor, labels: torch.Tensor) -> tuple[float, float]:
    def hits(own: dict[str, torch.Tensor]) -> torch.Tensor:
        model = cnn(**NET).eval()
        model.load_state_dict(load_file(run.model_path) | own)
        return (torch.cat([model(batch) for batch in images.split(250)]).argmax(1) == labels).float()

    info, of_global, right, samples = RunFolder(run.path).info(), hits({}), 0.0, 0
    for client, stats in info.data.items():
        own = hits(run.local_weights(client)) if is_personal else of_global
        for name, count in zip(stats.classes, stats.class_samples, strict=True):
            right += count * own[labels == info.classes.index(name)].mean().item()
            samples += count
    return of_global.mean().item(), right / samples


def spread(values: list[float], form: str) -> str:
    return f"{statistics.fmean(values):{form}} ({min(values):{form}} to {max(values):{form}})"


def main() -> None:
    parser = live.parser(__doc__)
    parser.add_argument("data", type=Path, help="the folder with Fashion-MNIST's IDX files")
    parser.add_argument("--rounds", type=int, default=12)
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    out, data = live.out_folder(arguments), arguments.data.resolve()
    test = splitrt.data.fashion_mnist(data, split="test", limit=TEST_IMAGES, **IMAGES)
    images, labels = torch.utils.data.default_collate([test[index] for index in range(len(test))])
    found = {method: [] for method in METHODS}
    for seed in range(arguments.seeds):
        for method, settings in METHODS.items():
            tables = job(data, arguments.rounds, seed)
            run = splitrt.run(tables, settings=settings, out=out / f"{method}-{seed}", device="cpu")
            later = run.rounds[1:]  # In the first, nobody has a state to be sent.
            round_ms = statistics.median(each.measured_ms for each in later)
            megabytes = statistics.median(each.bytes for each in later) / 1e6
            found[method].append((*accuracies(run, "model.local" in settings, images, labels), round_ms, megabytes))
    heading("Method", "Global accuracy", "Personal accuracy", "Round (ms)", "Round over FedAvg's", "MB a round")
    for method, runs in found.items():
        of_global, personal, round_ms, megabytes = map(list, zip(*runs, strict=True))
        ratios = [own / plain[2] for own, plain in zip(round_ms, found["FedAvg"], strict=True)]
        figures = spread(of_global, ".1%"), spread(personal, ".1%"), spread(round_ms, ".0f"), spread(ratios, ".2f")
        row(method, *figures, f"{statistics.fmean(megabytes):.1f}")
    print(f"\nThe mean of {arguments.seeds} seeds, with the least and the most. {hardware()}")


if __name__ == "__main__":
    main()
