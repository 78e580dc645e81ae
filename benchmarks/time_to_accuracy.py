"""How much sooner `train.preset = "fast"` reaches the accuracy of the paper's method, on Fashion-MNIST.

    python -m benchmarks.time_to_accuracy DATA [MODEL ...] [--stages S ...] [--out DIR]

DATA is the folder of Fashion-MNIST. With the same --out, a stopped benchmark goes on where it was. The stages:

  baseline   count the rounds of plain SplitFedV1 without emulation, at rates up to both sides of the best
  time       time rounds of both methods on the emulated fleets, in turns; this one needs an idle machine
  fast       count the rounds of the preset without emulation, under the plan that it had with it
  confirm    one whole emulated command of each method, for the small CNN; this one needs an idle machine too
"""

import contextlib
import itertools
import statistics
import subprocess
import sys
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from msgspec.structs import replace

import splitrt
from benchmarks import live
from benchmarks.paused_run import PausedRun
from benchmarks.speed import CLONE, FLEETS, METHODS
from benchmarks.tables import hardware, heading, row
from splitrt._job.load import load_job
from splitrt._planning.round.single_cuts import best_single_cuts
from splitrt._runs.folder import RunFolder
from splitrt._runs.records import Round

STAGES = ["baseline", "time", "fast", "confirm"]
PARTITIONS = {"IID": ["data.partition=iid"], "Dirichlet 0.3": ["data.partition=dirichlet", "data.alpha=0.3"]}
FAST = ["train.preset=fast"]
TIMED_ROUNDS = 3
#: A run's final accuracy is the mean of so many last rounds, and the goal lies this far below the baseline's.
LAST_ROUNDS, MARGIN = 3, 0.01
RATES = (0.0003, 0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0)


@dataclass(frozen=True)
class Model:
    name: str
    rounds: int
    #: The search for the best rate starts here.
    first_rate: float
    seeds: tuple[int, ...] = (0,)


MODELS = {
    "cnn": Model("cnn", 80, 0.03),
    "resnet18": Model("resnet18", 12, 0.01),
    "lenet": Model("lenet", 40, 0.03),
    "strided": Model("strided", 40, 0.1),
}
#: Nothing in the preset was chosen with the second pair in view.
GROUPS = {"tuned on": ("cnn", "resnet18"), "not tuned on": ("lenet", "strided")}


class Study:
    """The runs of one model. Each has a folder of its own, and is made only if that does not hold it yet."""

    def __init__(self, out: Path, data: Path, model: Model) -> None:
        self.model, self._out = model, out / model.name
        self._data = ["data.load=splitrt.data:fashion_mnist", "data.test=replay.py:held_out", f"data.path={data}"]

    def rounds(self, *name: object) -> list[Round]:
        folder = RunFolder(self._folder(*name))
        return folder.summary().rounds if folder.summary_file.exists() else []

    def finished(self, *name: object) -> list[Round] | None:
        folder = RunFolder(self._folder(*name))
        return self.rounds(*name) if folder.summary_file.exists() and folder.summary().status == "finished" else None

    def best_rate(self, partition: str) -> float | None:
        """By the first seed's final accuracy. The preset gets the same rate, and no tuning of its own."""
        runs = {rate: self.finished("baseline", partition, rate, self.model.seeds[0]) for rate in RATES}
        return max(filter(runs.get, runs), key=lambda rate: final_accuracy(runs[rate]), default=None)

    def goal(self, partition: str, seed: int) -> float:
        return final_accuracy(self.rounds("baseline", partition, self.best_rate(partition), seed)) - MARGIN

    def timed(self, method: str, fleet: str) -> list[Round]:
        """Those that train as the last one does, whose rounds are the ones that are counted."""
        rounds = self.rounds("timed", method, fleet)
        return [each for each in rounds if steps_of(each) == steps_of(rounds[-1])]

    def round_s(self, method: str, fleet: str) -> list[float]:
        return [each.measured_ms / 1e3 for each in self.timed(method, fleet)]

    def baseline(self) -> None:
        """Its weights are plain FedAvg's whatever the plan, so one run serves both fleets."""
        settings = [*unemulated("busy"), live.devices("helpers", 'name = "h", max_clients = 1'), "plan.unsplit=true"]
        for partition in PARTITIONS:
            tried: set[float] = set()
            while (best := self.best_rate(partition) or self.model.first_rate) not in tried:
                tried.add(best)
                for rate in RATES[max(0, RATES.index(best) - 1) : RATES.index(best) + 2]:
                    with contextlib.suppress(splitrt.RunError):  # It has diverged.
                        self._train(("baseline", partition, rate, self.model.seeds[0]), "busy", settings)
            for seed in self.model.seeds[1:]:
                self._train(("baseline", partition, best, seed), "busy", settings)

    def time(self) -> None:
        for fleet in FLEETS:
            methods = {"paper": self._paper(fleet), "fast": FAST}
            runs = {method: self._paused(("timed", method, fleet), fleet, each) for method, each in methods.items()}
            try:
                while due := [method for method in methods if len(self.timed(method, fleet)) < TIMED_ROUNDS]:
                    for method in due:
                        runs[method].advance(len(self.rounds("timed", method, fleet)) + 1)
            finally:
                for run in runs.values():
                    run.close()

    def fast(self) -> None:
        """Only the first seed trains on past the goal, for its final accuracy."""
        for seed, fleet, partition in itertools.product(self.model.seeds, FLEETS, PARTITIONS):
            plan = f'plan.planner={{name = "replay.py:SamePlan", run = "{self._folder("timed", "fast", fleet)}"}}'
            sequential, replay = steps_of(self.rounds("timed", "fast", fleet)[-1])
            settings = [*FAST, *unemulated(fleet), plan, f"train.sequential={str(sequential).lower()}"]
            settings.append(f"train.replay={replay}")
            if seed != self.model.seeds[0]:
                settings.append(f"train.stop_at={self.goal(partition, seed)}")
            self._train((f"fast-{fleet}", partition, self.best_rate(partition), seed), fleet, settings)

    def confirm(self, fleet: str, partition: str) -> None:
        """From typing the command to its end, with start-up, evaluation and the report."""
        rate, seed = self.best_rate(partition), self.model.seeds[0]
        for method, settings in {"paper": self._paper(fleet), "fast": FAST}.items():
            if not (clock := self.clock_file(method)).exists():
                own = self._settings(partition, rate, seed, [*settings, f"train.stop_at={self.goal(partition, seed)}"])
                command = [sys.executable, "-m", "splitrt", "run", FLEETS[fleet], "--out", clock.with_suffix("")]
                began_s = time.monotonic()
                subprocess.run([*command, *(f"--set={each}" for each in own)], check=True, stdout=subprocess.DEVNULL)
                clock.write_text(str(time.monotonic() - began_s))

    def clock_file(self, method: str) -> Path:
        return self._folder("whole", method).with_suffix(".seconds")

    def _settings(self, partition: str, rate: float | None, seed: int, more: Sequence[str]) -> list[str]:
        assert rate, "the stage `baseline` comes first"
        own = [f"train.rounds={self.model.rounds}", f"train.optimizer.lr={rate}", f"train.seed={seed}"]
        return [*live.MODELS[self.model.name], *self._data, *PARTITIONS[partition], *own, *more]

    def _train(self, name: tuple[str, str, float | None, int], fleet: str, more: Sequence[str]) -> None:
        folder = RunFolder(self._folder(*name))
        resume = folder.summary_file.exists()
        if not (resume and folder.summary().status in ("finished", "failed")):
            settings = self._settings(*name[1:], more)
            splitrt.run(FLEETS[fleet], out=self._folder(*name), settings=settings, device="cpu", resume=resume)
            print(self.model.name, *name, f"{final_accuracy(self.rounds(*name)):.1%}", flush=True)

    def _paper(self, fleet: str) -> list[str]:
        """Its cuts are the best for the job's ten batches, on the profiles of a run that had one."""
        name = ("profiles", fleet)
        if not self.rounds(*name):
            run = self._paused(name, fleet, [*METHODS["paper"], "train.batches_per_round=1"])
            run.advance(1)
            run.close()
        profiles = RunFolder(self._folder(*name)).fleet()
        batches = [(load_job(FLEETS[fleet]).train.batches_per_round, 1.0)]
        clients = [replace(client, batches=batches) for client in profiles.clients]
        return [*METHODS["paper"], f"plan.cuts={list(best_single_cuts(replace(profiles, clients=clients)))}"]

    def _paused(self, name: Sequence[str], fleet: str, settings: Sequence[str]) -> PausedRun:
        settings = [*live.MODELS[self.model.name], *self._data, "data.test=", *settings]
        return PausedRun(CLONE, FLEETS[fleet].resolve(), self._folder(*name), settings, self._out / "cache")

    def _folder(self, *name: object) -> Path:
        return self._out / "-".join(str(part).split()[0].lower() for part in name)


def unemulated(fleet: str) -> list[str]:
    job = load_job(FLEETS[fleet])
    roles = {"clients": job.clients, "helpers": job.helpers}
    devices = [live.devices(role, *(f'name = "{each.name}"' for each in listed)) for role, listed in roles.items()]
    return [*devices, "plan.time_limit_s=0.5"]


def steps_of(finished: Round) -> tuple[bool, int]:
    """The values of `train.sequential` and `train.replay` that it trained by."""
    return finished.order == "sequential", max((count for count, _ in finished.replay.values()), default=0)


def final_accuracy(rounds: Sequence[Round]) -> float:
    return statistics.fmean(each.test_accuracy for each in rounds[-LAST_ROUNDS:])


def rounds_to(goal: float, rounds: Sequence[Round]) -> int | None:
    return next((each.round for each in rounds if each.test_accuracy >= goal), None)


def show_round_times(studies: Sequence[Study]) -> None:
    heading("Model", "Fleet", "Method", "Median round (s)", "Least to most (s)", "Prediction", "Sequential", "Replay")
    for study, fleet, method in itertools.product(studies, FLEETS, ("paper", "fast")):
        if rounds := study.timed(method, fleet):
            times_s = study.round_s(method, fleet)
            error = statistics.median(each.predicted_ms / each.measured_ms - 1 for each in rounds)
            times = f"{statistics.median(times_s):.1f}", f"{min(times_s):.1f} to {max(times_s):.1f}", f"{error:+.1%}"
            row(study.model.name, fleet, method, *times, *steps_of(rounds[-1]))


def show_speed_ups(title: str, studies: Sequence[Study]) -> None:
    columns = "Rate", "Rounds, paper", "Rounds, fast", "Last quarter's gain, paper", "Final, paper", "Final, fast"
    heading(f"Model, {title}", "Fleet", "Data", *columns, "Sooner")
    cases = []
    for study, fleet, partition in itertools.product(studies, FLEETS, PARTITIONS):
        rate = study.best_rate(partition)
        names = ("baseline", f"fast-{fleet}")
        pairs = [[study.finished(name, partition, rate, seed) for name in names] for seed in study.model.seeds]
        if not (pairs := [pair for pair in pairs if all(pair)]):
            continue
        counts = [[rounds_to(final_accuracy(pair[0]) - MARGIN, run) for run in pair] for pair in pairs]
        paper_s, fast_s = (statistics.median(study.round_s(method, fleet)) for method in ("paper", "fast"))
        sooner = "never"
        if all(fast for _, fast in counts):
            ratios = [paper * paper_s / (fast * fast_s) for paper, fast in counts]
            cases.append(statistics.geometric_mean(ratios))
            sooner = f"{cases[-1]:.1f}" + (f" ({min(ratios):.1f} to {max(ratios):.1f})" if len(ratios) > 1 else "")
        listed = (", ".join(str(count or "never") for count in each) for each in zip(*counts, strict=True))
        gain = final_accuracy(pairs[0][0]) - final_accuracy(pairs[0][0][: study.model.rounds * 3 // 4])
        finals = (f"{final_accuracy(run):.1%}" for run in pairs[0])
        row(study.model.name, fleet, partition, rate, *listed, f"{gain:+.1%}", *finals, sooner)
    if cases:
        print(f"\nGeometric mean of the {len(cases)} cases that got there: {statistics.geometric_mean(cases):.1f}")


def show_confirmation(study: Study, fleet: str, partition: str) -> None:
    heading(f"Whole command: {study.model.name}, {fleet}, {partition}", "Rounds", "Their sum (s)", "By the clock (s)")
    for method in ("paper", "fast"):
        if (clock := study.clock_file(method)).exists():
            rounds = study.rounds("whole", method)
            rounds_s = sum(each.measured_ms for each in rounds) / 1e3
            row(method, len(rounds), f"{rounds_s:.1f}", f"{float(clock.read_text()):.1f}")


def main() -> None:
    parser = live.parser(__doc__)
    parser.add_argument("data", type=Path, metavar="DATA")
    parser.add_argument("models", nargs="*", default=list(MODELS), metavar="MODEL", help=", ".join(MODELS))
    parser.add_argument("--stages", nargs="*", default=STAGES, choices=STAGES, help="none only prints the tables")
    arguments = parser.parse_args()
    if unknown := set(arguments.models) - MODELS.keys():
        parser.error(f"there is no model {min(unknown)}")
    out = live.out_folder(arguments).resolve()
    print(f"The results are kept in {out}.", flush=True)
    studies = {name: Study(out, arguments.data.resolve(), model) for name, model in MODELS.items()}
    confirmed = ("busy", "IID")
    for stage, name in itertools.product(STAGES, arguments.models):
        if stage in arguments.stages and stage != "confirm":
            getattr(studies[name], stage)()
        elif stage in arguments.stages and name == "cnn":
            studies[name].confirm(*confirmed)

    show_round_times(list(studies.values()))
    for title, names in GROUPS.items():
        show_speed_ups(title, [studies[name] for name in names])
    show_confirmation(studies["cnn"], *confirmed)
    print(f"\nOn emulated devices. {hardware()}")


if __name__ == "__main__":
    main()
