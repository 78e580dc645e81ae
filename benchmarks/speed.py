"""Measured round times of splitrt's defaults beside the paper's method, on one emulated fleet.

    python -m benchmarks.speed [MODEL ...] [--rounds N] [--shares MODEL]

The baseline is EquiD in lockstep with no codec, at the paper's cuts. "Limit" is the larger of the busiest helper's load
and the slowest client's uncontended chain, with weight transfer, from the times that this very round measured.
"""

import statistics

from benchmarks import live
from benchmarks.tables import hardware, heading, row
from splitrt._launch.compare import Comparison, Result
from splitrt._scheduling.round.bounds import limit_ms

#: The stem and the first block or pooling stage, and the final classifier.
PAPER_CUTS = {"resnet18": (5, 14), "resnet101": (5, 39), "vgg19": (5, 42)}


def show(model: str, result: Result, baseline: Result) -> float:
    measured_ms = result.mean("measured_ms")
    limits_ms = [limit_ms(*live.hindsight(result.folder, each.round)) for each in result.rounds]
    speed_up = baseline.mean("measured_ms") / measured_ms
    row(
        model,
        result.method + (" (machine overloaded)" if any(each.overloaded for each in result.rounds) else ""),
        f"{measured_ms / 1e3:.1f}",
        f"{speed_up:.2f}",
        f"{measured_ms / statistics.fmean(limits_ms):.2f}",
        f"{result.mean('predicted_ms') / measured_ms - 1:+.1%}",
    )
    return speed_up


def main() -> None:
    parser = live.parser(__doc__)
    parser.add_argument("models", nargs="*", default=list(PAPER_CUTS), metavar="MODEL")
    parser.add_argument("--rounds", type=int, default=1)
    parser.add_argument("--shares", action="append", default=[], metavar="MODEL", help="also add one gain at a time")
    arguments = parser.parse_args()
    out = live.out_folder(arguments)
    default, int8 = [], []
    heading("Model", "Method", "Round (s)", "Speed-up", "Round ÷ limit", "Prediction")
    for model in arguments.models:
        comparison = Comparison(live.FLEET, [*live.MODELS[model], f"train.rounds={arguments.rounds}"], out / model)
        own, baseline, *others = comparison.run_all(PAPER_CUTS[model])
        if model in arguments.shares:
            others[-1:-1] = [
                comparison.run("auto's cuts, helpers and order", "auto", "train.pace=lockstep", "wire.codec=none"),
                comparison.run("and free pace", "free", "wire.codec=none"),
            ]
        for result in (baseline, *others[:-1]):
            show(model, result, baseline)
        default.append(show(model, own, baseline))
        int8.append(show(model, others[-1], baseline))
    mean = statistics.geometric_mean
    print(f"\nGeometric mean: {mean(default):.2f} by default, {mean(int8):.2f} with int8.\n{hardware()}")


if __name__ == "__main__":
    main()
