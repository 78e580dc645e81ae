"""Measured round times of several methods, from the same weights, on emulated fleets. It needs a git clone.

    python -m benchmarks.speed [MODEL ...] [--fleets F ...] [--methods M ...] [--batches N] [--rounds N] [--shares]

The methods take turns, a round each. With the same --out, a stopped benchmark goes on where it was, and the tables
cover every case in that folder that has the same --batches.

  released   the released commit's defaults
  default    today's defaults
  unsplit    today's, with plan.unsplit
  paper      train.preset = "paper": EquiD in lockstep at its best single pair of cuts, with nothing added
  paper-kernels  the paper's method with the kernels that the defaults choose, which it could use too
  stock      today's, with stock kernels and no pipeline (added by --shares)
  kernels    today's, with no pipeline (added by --shares)
  whole      today's, with no micro-batches (added by --shares)
"""

import contextlib
import functools
import io
import itertools
import json
import math
import shutil
import statistics
import subprocess
import tarfile
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import torch
from safetensors.torch import load_file, save_file

from benchmarks import live
from benchmarks.learning import initial_model, training_losses
from benchmarks.paused_run import PausedRun
from benchmarks.tables import hardware, heading, row
from splitrt._job.load import load_job
from splitrt._planning.round.bounds import limit_ms
from splitrt._runs.folder import RunFolder
from splitrt._runs.records import Round

RELEASED_COMMIT = "f3a4da2"
CLONE = Path(__file__).resolve().parents[1]
MODELS = ["resnet18", "resnet101", "vgg19"]
FLEETS = {"busy": live.FLEET, "testbed": live.JOBS / "testbed.toml"}
#: In the order of their turns: `default` finds today's cache empty.
METHODS = {
    "released": [],
    "default": [],
    "unsplit": ["plan.unsplit=true"],
    "stock": ["plan.kernels=stock", "plan.pipeline=false"],
    "kernels": ["plan.pipeline=false"],
    "whole": ['train.callbacks=["whole_batches.py:WholeBatches"]'],
    "paper": ["train.preset=paper"],
    "paper-kernels": ["train.preset=paper", "plan.kernels=auto"],
}
#: Each gain, as the method before it and the method after it.
SHARES = {
    "Other changes": ("released", "stock"),
    "Kernels": ("stock", "kernels"),
    "Deferring": ("kernels", "whole"),
    "Micro-batches": ("whole", "default"),
    "Unsplit": ("default", "unsplit"),
}
#: Methods agree if they differ by at most so many times what rounding does to plain PyTorch, or by the least share.
ROUNDING_FACTOR, LEAST_SHARE = 3, 0.01
#: A tolerance of this share of the update would let a wrong result pass.
TELLING_SHARE = 0.3


class Case:
    """One model on one fleet. Its folder holds a run for each method, and `notes.json` for what those do not keep."""

    def __init__(self, out: Path, fleet: str, model: str, batches: int) -> None:
        self.name, self._out, self._fleet, self._model, self._batches = f"{model}, {fleet}", out, fleet, model, batches
        self._folder = out / f"{model}-{fleet}-{batches}"
        self._notes_file = self._folder / "notes.json"
        self.notes = json.loads(self._notes_file.read_text()) if self._notes_file.exists() else {}
        self._runs: dict[str, PausedRun] = {}

    def rounds(self, method: str) -> list[Round]:
        folder = RunFolder(self._folder / method)
        return folder.summary().rounds if folder.summary_file.exists() else []

    def round_s(self, method: str) -> float | None:
        rounds = self.rounds(method)
        return statistics.median(each.measured_ms for each in rounds) / 1e3 if rounds else None

    def over_limit(self, method: str) -> float:
        """The last round's time over the least that its plan could take, with the task times that it measured."""
        last = self.rounds(method)[-1]
        return last.measured_ms / limit_ms(*live.hindsight(RunFolder(self._folder / method), last.round))

    def speed_up(self, before: str, after: str) -> float | None:
        before_s, after_s = self.round_s(before), self.round_s(after)
        return before_s / after_s if before_s and after_s else None

    def measure(self, methods: Sequence[str], rounds: int) -> None:
        try:
            for number, method in itertools.product(range(1, rounds + 1), methods):
                self._take_turn(method, number)
        finally:
            for run in self._runs.values():
                run.close()
        self._compare_weights()

    def _take_turn(self, method: str, number: int) -> None:
        if len(self.rounds(method)) < number:
            if method not in self._runs:
                self._runs[method] = self._paused_run(method)
            is_cold = not self._cache(method).exists()
            profiling_s = self._runs[method].advance(number)
            if is_cold:
                self._note(f"{method} profiling_s", profiling_s)
            done = self.rounds(method)[-1]
            print(
                f"{self.name}, {method}, round {number}: {done.measured_ms / 1e3:.1f} s{_remarks([done])}", flush=True
            )
        if len(self.rounds(method)) == 1 and not self._first_round_file(method).exists():
            shutil.copy(RunFolder(self._folder / method).model_file, self._first_round_file(method))

    def _paused_run(self, method: str) -> PausedRun:
        folder = self._folder / method
        if folder.exists() and not self.rounds(method):
            shutil.rmtree(folder)
        settings = [*live.MODELS[self._model], *METHODS[method], f"train.batches_per_round={self._batches}"]
        settings += [f"model.weights={self._start_file()}", "data.test="]
        tree = released_tree(self._out) if method == "released" else CLONE
        return PausedRun(tree, FLEETS[self._fleet].resolve(), folder, settings, self._cache(method))

    def _compare_weights(self) -> None:
        """After one round, since a deep model soon amplifies rounding until any two runs differ."""
        files = [file for method in METHODS if (file := self._first_round_file(method)).exists()]
        if len(files) > 1 and self.notes.get("compared") != len(files):
            start, reference = _start_parameters(self._model), load_file(files[0])
            self._note("difference", max(_difference(load_file(file), reference, start) for file in files[1:]))
            self._note("rounding", _rounding(self._model, self._batches))
            self._note("compared", len(files))

    def _start_file(self) -> Path:
        file = self._out / f"{self._model}.safetensors"
        if not file.exists():
            save_file(initial_model(self._model).state_dict(), file.with_suffix(".part"))
            file.with_suffix(".part").rename(file)
        return file

    def _cache(self, method: str) -> Path:
        return self._folder / ("released-cache" if method == "released" else "cache")

    def _first_round_file(self, method: str) -> Path:
        return self._folder / f"{method}-round-1.safetensors"

    def _note(self, key: str, value: object) -> None:
        self.notes[key] = value
        self._notes_file.write_text(json.dumps(self.notes, indent=1))


def released_tree(out: Path, commit: str = RELEASED_COMMIT) -> Path:
    tree = out / commit
    if not tree.exists():
        command = ["git", "-C", str(CLONE), "archive", commit, "splitrt"]
        with tarfile.open(fileobj=io.BytesIO(subprocess.check_output(command))) as archive:
            archive.extractall(tree.with_suffix(".part"), filter="data")
        tree.with_suffix(".part").rename(tree)
    return tree


Weights = Mapping[str, torch.Tensor]


def _start_parameters(model: str) -> Weights:
    return {name: parameter.detach() for name, parameter in initial_model(model).named_parameters()}


def _difference(one: Weights, reference: Weights, start: Weights) -> float:
    """The distance between two results, as a share of the distance that training has covered."""

    def distance(a: Weights, b: Weights) -> float:
        return math.sqrt(sum((a[name].double() - b[name].double()).square().sum().item() for name in start))

    return distance(one, reference) / distance(reference, start)


@functools.cache
def _rounding(model: str, steps: int) -> float:
    """By how much a round of plain FedAvg differs between single and double precision. One client's varies widely."""
    start, clients = _start_parameters(model), len(load_job(live.FLEET).clients)
    means = []
    for dtype in (torch.float32, torch.float64):
        means.append({name: torch.zeros_like(tensor, dtype=torch.float64) for name, tensor in start.items()})
        for seed in range(clients):
            local = initial_model(model).to(dtype)
            list(itertools.islice(training_losses(local, seed), steps))
            for name, parameter in local.named_parameters():
                means[-1][name] += parameter.detach() / clients
    return _difference(*means, start)


def _verdict(difference: float, rounding: float) -> str:
    tolerance = max(LEAST_SHARE, ROUNDING_FACTOR * rounding)
    if difference > tolerance:
        return "DIFFERENT"
    return "same" if min(tolerance, ROUNDING_FACTOR * difference) < TELLING_SHARE else "cannot tell: use fewer batches"


def _remarks(rounds: Sequence[Round]) -> str:
    remarks = {
        "machine overloaded": any(each.overloaded for each in rounds),
        "clients left out": any(each.left_out for each in rounds),
        "a client unsplit": any(None in each.assignment.values() for each in rounds),
    }
    return "".join(f", {remark}" for remark, holds in remarks.items() if holds)


def _figure(number: float | None, digits: str = ".2f") -> str:
    return "" if number is None else format(number, digits)


def _geometric_mean(numbers: Iterable[float | None]) -> str:
    known = [number for number in numbers if number is not None]
    return f"{statistics.geometric_mean(known):.2f} (of {len(known)})" if known else ""


def show_times(cases: Sequence[Case]) -> None:
    heading("Case", "Method", "Rounds", "Median round (s)", "Least to most (s)", "Prediction", "Round ÷ limit")
    for case, method in itertools.product(cases, METHODS):
        if rounds := case.rounds(method):
            times_s = [each.measured_ms / 1e3 for each in rounds]
            error = statistics.median(each.predicted_ms / each.measured_ms - 1 for each in rounds)
            cuts = f" at {list(next(iter(rounds[-1].cuts.values())))}" if method.startswith("paper") else ""
            label = method + cuts + _remarks(rounds)
            spread = f"{min(times_s):.1f} to {max(times_s):.1f}"
            # Today's cost model cannot speak for the released runtime, and a round with a fault followed no one plan.
            has_limit = method != "released" and not rounds[-1].left_out
            limit = _figure(case.over_limit(method) if has_limit else None)
            row(case.name, label, len(rounds), _figure(case.round_s(method), ".1f"), spread, f"{error:+.1%}", limit)


def show_speed_ups(cases: Sequence[Case], pairs: Mapping[str, tuple[str, str]]) -> None:
    heading("Speed-up", *pairs)
    for case in cases:
        row(case.name, *(_figure(case.speed_up(*pair)) for pair in pairs.values()))
    row("Geometric mean", *(_geometric_mean(case.speed_up(*pair) for case in cases) for pair in pairs.values()))


def show_profiling(cases: Sequence[Case]) -> None:
    heading("Profiling and probing, nothing cached", "Released (s)", "Default (s)", "Ratio")
    for case in cases:
        then_s, now_s = (case.notes.get(f"{method} profiling_s") for method in ("released", "default"))
        row(
            case.name,
            _figure(then_s, ".1f"),
            _figure(now_s, ".1f"),
            _figure(now_s / then_s if then_s and now_s else None),
        )


def show_weights(cases: Sequence[Case]) -> None:
    heading("Weights after one round", "Largest difference ÷ update", "Plain float32 against float64", "Verdict")
    for case in cases:
        if "compared" in case.notes:
            difference, rounding = case.notes["difference"], case.notes["rounding"]
            row(case.name, f"{difference:.1e}", f"{rounding:.1e}", _verdict(difference, rounding))


def main() -> None:
    parser = live.parser(__doc__)
    parser.add_argument("models", nargs="*", default=MODELS, metavar="MODEL", help=", ".join(live.MODELS))
    parser.add_argument("--fleets", nargs="+", default=list(FLEETS), choices=FLEETS)
    parser.add_argument("--methods", nargs="+", default=["released", "default", "unsplit", "paper"], choices=METHODS)
    parser.add_argument("--batches", type=int, default=10, help="of each client in a round (default: 10)")
    parser.add_argument("--rounds", type=int, default=3, help="of each method; 0 only prints the tables (default: 3)")
    parser.add_argument("--shares", action="store_true", help="also add one gain at a time")
    arguments = parser.parse_args()
    if unknown := set(arguments.models) - live.MODELS.keys():
        parser.error(f"there is no model {min(unknown)}")
    out = live.out_folder(arguments).resolve()
    out.mkdir(parents=True, exist_ok=True)
    print(f"The results are kept in {out}.", flush=True)
    wanted = {*arguments.methods, *(("stock", "kernels", "whole", "default") if arguments.shares else ())}

    with contextlib.suppress(KeyboardInterrupt):
        for model, fleet in itertools.product(arguments.models, arguments.fleets):
            case = Case(out, fleet, model, arguments.batches)
            try:
                case.measure([method for method in METHODS if method in wanted], arguments.rounds)
            except RuntimeError as error:
                print(f"{case.name} FAILED: {error}", flush=True)

    cases = [Case(out, fleet, model, arguments.batches) for model, fleet in itertools.product(live.MODELS, FLEETS)]
    cases = [case for case in cases if any(map(case.rounds, METHODS))]
    show_times(cases)
    rivals = itertools.product(("default", "unsplit"), ("released", "paper", "paper-kernels"))
    show_speed_ups(cases, {f"{method} over {rival}": (rival, method) for method, rival in rivals})
    if arguments.shares or "whole" in wanted:
        show_speed_ups(cases, SHARES)
    show_profiling(cases)
    show_weights(cases)
    print(f"\n{arguments.batches} batches a round, on emulated devices. {hardware()}")


if __name__ == "__main__":
    main()
