"""What the benchmarks of live runs share: their jobs, and where their run folders go."""

import argparse
import tempfile
from collections.abc import Sequence
from pathlib import Path

import splitrt
from splitrt._algorithm.plan import RoundPlan
from splitrt._planning.calibration.learner import Learner
from splitrt._runs.folder import RunFolder
from splitrt._types.profiles import FleetProfile

JOBS = Path(__file__).parent / "jobs"
FLEET = JOBS / "fleet.toml"

#: What makes each model of fleet.toml.
MODELS = {
    "resnet18": [],
    "resnet101": ["model.build=torchvision:resnet101"],
    "vgg19": ["model.build=nets.py:vgg19", "model.args="],
    "cnn": ["model.build=nets.py:cnn", "model.args="],
    "lenet": ["model.build=nets.py:lenet", "model.args="],
    "strided": ["model.build=nets.py:strided", "model.args="],
    "mlp": ["model.build=nets.py:mlp", "model.args="],
    "mobilenet": ["model.build=torchvision:mobilenet_v3_small"],
}


def parser(description: str | None) -> argparse.ArgumentParser:
    made = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    made.add_argument("--out", type=Path, help="where the run folders go (default: a new temporary folder)")
    return made


def out_folder(arguments: argparse.Namespace) -> Path:
    return arguments.out or Path(tempfile.mkdtemp(prefix="splitrt-benchmark-"))


def devices(role: str, *tables: str) -> str:
    """A setting that replaces the job's clients or helpers with these inline tables."""
    return f"{role}=[{', '.join(f'{{{table}}}' for table in tables)}]"


def hindsight(folder: RunFolder, number: int) -> tuple[FleetProfile, RoundPlan]:
    """The fleet with the times that this very round measured, and the round's plan."""
    record, fleet, learner = folder.record(number), folder.fleet(), Learner()
    assert fleet
    learner.observe(fleet, record.plans[0], record.spans)
    return learner.adjust(fleet), record.plans[0]


def run(out: Path, settings: Sequence[str]) -> RunFolder:
    splitrt.run(FLEET, out=out, settings=settings, device="cpu")
    return RunFolder(out)
