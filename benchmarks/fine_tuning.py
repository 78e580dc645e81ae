"""How soon the LoRA recipe reaches a perplexity, by the paper's method and with `train.preset = "fast"`.

python -m benchmarks.fine_tuning [--fleet testbed] [--whole] [--faster 1]

The paper's method waits five minutes for the frozen weights alone. So by default every link and every device is made
four times faster, though no device faster than this machine. Only the first helper and every other client take part,
among them the slowest device and the slowest link. `--whole --faster 1` runs the fleet as it is.
"""

import itertools
from pathlib import Path

import splitrt
from benchmarks import live
from benchmarks.tables import hardware, heading, row
from splitrt._cli.comparison import AS_IN_THE_PAPER
from splitrt._job.load import load_job
from splitrt._job.settings import DeviceSettings

RECIPE = Path(__file__).parents[1] / "models" / "distilgpt2_lora" / "job.toml"
FLEETS = {"busy": live.FLEET, "testbed": live.JOBS / "testbed.toml"}
#: The perplexity to reach is this many times the last one of the paper's method.
MARGIN = 1.05
METHODS = {"The paper's method": [*AS_IN_THE_PAPER, "plan.same_cuts=false"], "Fast": ["train.preset=fast"]}


def fleet_settings(file: Path, faster: float, *, whole: bool) -> list[str]:
    def table(device: DeviceSettings) -> str:
        link = f', link = "{device.link_mbit * faster}Mbit"' if device.link_mbit else ""
        return f'name = "{device.name}", slowdown = {max(1.0, (device.slowdown or 1.0) / faster)}{link}'

    job, memory = load_job(file), load_job(RECIPE).clients[0].memory_bytes
    clients, helpers = (job.clients, job.helpers) if whole else (job.clients[::2], job.helpers[:1])
    client_tables = (f'{table(client)}, memory = "{memory}B"' for client in clients)
    return [live.devices("clients", *client_tables), live.devices("helpers", *map(table, helpers))]


def main() -> None:
    parser = live.parser(__doc__)
    parser.add_argument("--fleet", choices=FLEETS, default="busy")
    parser.add_argument("--whole", action="store_true", help="all of the fleet's devices")
    parser.add_argument("--faster", type=float, default=4.0, help="how many times faster than the fleet (default: 4)")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="a setting for the fast run")
    arguments = parser.parse_args()
    out, fleet = (
        live.out_folder(arguments),
        fleet_settings(FLEETS[arguments.fleet], arguments.faster, whole=arguments.whole),
    )

    heading("Method", "Rounds (s)", "Perplexities", "Sent (MB)", "Time to the perplexity (s)", "Sooner")
    goal = baseline_s = None
    for number, (method, settings) in enumerate(METHODS.items()):
        own = arguments.set if number else []
        rounds = splitrt.run(RECIPE, out=out / str(number), settings=[*fleet, *settings, *own], device="cpu").rounds
        lengths_s = [each.measured_ms / 1e3 for each in rounds]
        perplexities = [each.metrics["perplexity"] for each in rounds]
        goal = goal or MARGIN * perplexities[-1]
        pairs = zip(itertools.accumulate(lengths_s), perplexities, strict=True)
        reached_s = next((time_s for time_s, perplexity in pairs if perplexity <= goal), None)
        baseline_s = baseline_s or reached_s
        row(
            method + (" (machine overloaded)" if any(each.overloaded for each in rounds) else ""),
            ", ".join(f"{length_s:.1f}" for length_s in lengths_s),
            ", ".join(f"{perplexity:.1f}" for perplexity in perplexities),
            f"{sum(each.bytes for each in rounds) / 1e6:.0f}",
            *(
                (f"{reached_s:.1f}", f"{baseline_s / reached_s:.2f}")
                if reached_s and baseline_s
                else ("not reached", "-")
            ),
        )
    print(f"\nThe perplexity to reach was {goal:.1f}. {hardware()}")


if __name__ == "__main__":
    main()
