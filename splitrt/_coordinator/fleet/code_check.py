"""Whether the devices, and the run that is being resumed, have the code that the coordinator has now."""

from collections.abc import Collection
from pathlib import Path

from splitrt._errors import InputError
from splitrt._job.code import Code
from splitrt._job.digest import code_digests, differences
from splitrt._job.settings import Job
from splitrt._model.checks.same_code import difference
from splitrt._model.parts.skeleton import Skeleton
from splitrt._runs.model_code import ModelCode
from splitrt._runs.occupancy import require_same_code
from splitrt._runs.writer import RunWriter
from splitrt._types.outline import Behaviour
from splitrt._words import some


class CodeCheck:
    """Files that differ are refused. Under `fleet.allow_other_code`, only a model that computes something else is."""

    def __init__(self, job: Job, code: Code, run: RunWriter, read_in_building: Collection[Path] = ()) -> None:
        self._job, self._run, self._allows_other_code = job, run, job.fleet.allow_other_code
        require_same_code(run, job, run.code)  # Again, now that imports by a computed name have happened.
        self.digests = code_digests(job, code)
        self._model_code = ModelCode(job, read_in_building)  # Now, as the wait for the devices may be long.
        self.behaviour: Behaviour | None = None

    def settle(self, skeleton: Skeleton, behaviour: Behaviour | None) -> list[str]:
        """Once the model is cut: hold it to the run's earlier code, and store today's. Returns warnings."""
        earlier = self._run.behaviour
        edited = differences(self._run.code, self.digests)
        if edited and earlier and (layer := difference(earlier, skeleton)):
            raise InputError(
                f"Cannot resume {self._run.path}: {some(edited)} was edited, and computes something else from layer "
                f"{layer} on. Restore the code, or start a new run from this one's model with model.weights."
            )
        self.behaviour = behaviour
        self._run.store_code(self.digests, self.behaviour)
        self._model_code.save(self._run)
        if not edited:
            return []
        return [f"{some(edited)} was edited after round {len(self._run.rounds)}, so later rounds ran other code."]

    def objection(self, digests: dict[str, str]) -> str | None:
        """Why a device with these files cannot take part."""
        files = differences(self.digests, digests)
        if not files or self._allows_other_code:
            return None
        return (
            f"it has another version of {some(files)} than the coordinator. Copy the job's code to it, or set "
            "fleet.allow_other_code = true if it is meant to differ."
        )

    def doubts_about(self, device: str, digests: dict[str, str]) -> list[str]:
        files = differences(self.digests, digests)
        if not (files and self._allows_other_code):
            return []
        return [f"{device} has another version of {some(files)} than the coordinator."]
