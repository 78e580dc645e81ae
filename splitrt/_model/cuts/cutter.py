"""Cuts a step into layers: asks the finders in turn, and surveys and rehearses what each proposes."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import safetensors.torch
import torch
from msgspec.structs import replace

from splitrt._errors import InputError
from splitrt._job.code import Code
from splitrt._job.settings import ModelSettings
from splitrt._model.batch.fields import MayCross, as_setting, in_batch
from splitrt._model.batch.synthesize import synthesize
from splitrt._model.building.build import build_hollow, fingerprint
from splitrt._model.building.tensor_slots import Slots
from splitrt._model.checks.plain_model import PlainModel, TrialBatch, copy_of, is_same
from splitrt._model.checks.plain_trial import Findings
from splitrt._model.checks.rehearsal import Rehearsal
from splitrt._model.cuts.layer_survey import LayerSurvey, find_ties, survey
from splitrt._model.cuts.refusals import (
    USE_BLOCKS,
    Explainer,
    NoLayersError,
    TiedError,
    require_a_cut,
    require_offloaded_head,
    vagueness,
)
from splitrt._model.finders import find_layers
from splitrt._model.finders.ranking import LEAST_HELPER_SHARE, Finder, Finders
from splitrt._model.finders.sequence import block_that_mentions
from splitrt._model.finders.trace import OtherBranchError, UntraceableError
from splitrt._model.layer import BatchInFlight, Layer
from splitrt._model.parts.skeleton import OtherModelError, Skeleton
from splitrt._patches.placement import OnDevice
from splitrt._patches.weightless import ZOOS
from splitrt._types.batch import Example
from splitrt._types.outline import CallsRoute, Head, Outline, RootRoute, Route

#: Where a helper can hold less of the parameters, the user is told which fields of the batch are the cause.
_FAIR_HELPER_SHARE = 0.5
_MOST_FIELDS_TRIED = 4


class CutModel(NamedTuple):
    """Layers that have passed the rehearsal."""

    outline: Outline
    skeleton: Skeleton


class Cutter:
    """Cuts the step of a model in its present mode. The outline's sizes are those of a batch like `example`."""

    def __init__(
        self,
        plain: PlainModel,
        model: ModelSettings,
        code: Code,
        example: Example,
        samples: Sequence[TrialBatch],
        findings: Findings | None,
        may_cross: MayCross = (),
        real_batch: Any = None,
        head: Head | None = None,
    ) -> None:
        """Without the `findings` of a trial, it compares nothing. No training may rest on such layers.

        `real_batch` is the batch that `example` describes, for a step that fails on made-up ones.
        """
        self._may_cross, self._real_batch, self._head = may_cross, real_batch, head
        self._plain, self._module, self._slots = plain, plain.module, plain.slots
        self._model, self._code, self._findings = model, code, findings
        self._example, self._samples = example, samples
        self._training = plain.module.training
        homes = {type(inner).__module__.partition(".")[0] for inner in self._module.modules()}
        self._libraries = sorted(homes & ZOOS.keys())
        self._explainer = Explainer(plain, model.blocks, samples[0].batch, self._libraries)
        offloaded = head if head and head.is_offloaded else None
        self._finders = Finders(plain, samples, may_cross, self._explainer, offloaded)

    def cut(self) -> CutModel:
        try:
            found = self._best()
        except InputError as error:
            if isinstance(error, NoLayersError | TiedError) and (held_home := self._held_home(0.0)):
                raise InputError(
                    f"The model cannot be cut in three without showing a helper the batch. {held_home}"
                ) from error
            if self._head and self._head.is_offloaded and "plan.offload_head" not in str(error):
                raise InputError(f"{error} The cause may also be plan.offload_head, so try without it.") from error
            raise
        if self._training:
            found.outline.held_home = self._held_home(self._finders.helper_share(found.outline))
        return found

    def _best(self) -> CutModel:
        best: CutModel | None = None
        failures: dict[Finder, InputError] = {}
        for finder in self._finders.in_order(has_blocks=self._model.blocks is not None, libraries=self._libraries):
            if finder.may_replace(best.outline) if best else finder not in failures:
                try:
                    found = self._first_that_passes(finder.routes(best.outline if best else None))
                    if best is None or self._finders.outranks(found.outline, best.outline):
                        best = found
                except InputError as error:
                    failures[finder] = error
        if best is None:
            raise min(failures.values(), key=vagueness)
        return best

    def _first_that_passes(self, routes: Sequence[Route]) -> CutModel:
        for route in routes[:-1]:
            with suppress(InputError):
                return self._cut_in_slices(route)
        return self._cut_in_slices(routes[-1])

    def _cut_in_slices(self, route: Route) -> CutModel:
        """A sliced head saves memory, but must never cost a job its layers."""
        if self._head and not self._head.is_offloaded:
            try:
                return self._cut(replace(route, head=self._head))
            except InputError as error:
                if isinstance(error, NoLayersError | TiedError):  # The slices have no part in these.
                    raise
        return self._cut(route)

    def _held_home(self, share: float) -> str:
        """Advice on the private fields that keep layers on the client, found by cutting as if they were released."""
        names = self._finders.followed(self._samples[0])[1].names()
        needed = [name for name in names[1:] if name not in self._finders.targets]

        def share_with(released: list[str | int]) -> float:
            settings = self._plain, self._model, self._code, self._example, self._samples, self._findings
            other = Cutter(*settings, [*self._may_cross, *released], self._real_batch, self._head)
            with suppress(InputError):
                return self._finders.helper_share(other._best().outline)
            return 0.0

        if not needed or share >= _FAIR_HELPER_SHARE or (most := share_with(needed)) < share + LEAST_HELPER_SHARE:
            return ""
        for name in needed[:_MOST_FIELDS_TRIED]:
            if len(needed) > 1 and share_with(fewer := [each for each in needed if each != name]) >= most:
                needed = fewer
        return (
            f"The layers that read {in_batch(needed)} stay on the client, so a helper can hold {share:.0%} of the "
            f"parameters. With {as_setting([*self._may_cross, *needed])} it gets that as it is, and "
            f"can hold {most:.0%}."
        )

    def _cut(self, route: Route) -> CutModel:
        with self._explainer.explaining():
            route, layers, found = self._explore(route)
        self._finders.targets += found.targets
        self._place_unused(route, layers, found)
        moving = self._findings.moving if self._findings else []
        untrained = [name for name in self._slots.parameters if not self._slots[name].requires_grad]
        outline = Outline(
            fingerprint=fingerprint(self._module, self._slots, layers),
            example=self._example,
            layers=found.layers,
            side_channels=found.side_channels,
            # Another batch may skip a call, so that an operand of it goes straight to the last layer.
            shares_graph=found.shares_graph or (isinstance(route, CallsRoute) and not route.is_stack),
            frozen=[name for name in untrained if name not in moving],
            moving=moving,
            trained_shapes=self._findings.trained_shapes if self._findings else {},
            needs_real_batches=self._real_batch is not None,
            route=route,
            training=self._training,
            libraries=self._libraries,
        )
        outline.ties = find_ties(outline)
        require_a_cut(outline)
        require_offloaded_head(outline)
        outline.constants = self._uncertain_constants()
        try:
            client = Skeleton(self._model, self._code, self._plain.loop, outline)
        except OtherModelError as error:
            raise InputError(
                f"model.build = {self._model.build!r} gives another model when it is run without weights, as devices "
                "run it. That is so where its modules depend on chance, or on the weights that it loads. Build the "
                "same modules each time, and load the weights with model.weights. Give from_pretrained a dtype, and "
                "quantize only to 4 bits, with bitsandbytes."
            ) from error
        client.stand_in = self._real_batch
        if self._findings is not None:
            helper = Skeleton(self._model, self._code, self._plain.loop, outline)
            with self._explainer.explaining():
                Rehearsal(self._plain, client, helper, [sample.batch for sample in self._samples]).run()
        return CutModel(outline, client)

    def _explore(self, route: Route) -> tuple[Route, list[Layer], LayerSurvey]:
        """Trace and run until both work. Tests on shapes are guessed and corrected; what resists is kept whole."""
        plain = self._plain
        while True:
            try:
                with plain.undisturbed():
                    layers = find_layers(
                        plain.module, self._model, self._code, plain.loop, route, training=self._training
                    )
                    if not layers:
                        raise InputError(f"The model has no layers. {USE_BLOCKS}")
                    if isinstance(route, RootRoute):
                        _run_through(layers, self._samples[0].batch)
                with plain.undisturbed():
                    full = synthesize(self._example) if self._real_batch is None else self._real_batch
                    batch, provenance = self._finders.followed(TrialBatch(self._example, full))
                    return route, layers, survey(layers, self._slots, batch, provenance, route)
            except OtherBranchError as error:
                assert isinstance(route, RootRoute)
                if error.index < len(route.branch_guesses) and route.branch_guesses[error.index]:
                    raise UntraceableError("", "it branches on the size of the batch") from error
                route = _with_branch_taken(route, error.index)
            except UntraceableError as error:
                assert isinstance(route, RootRoute)
                if error.branches_seen > len(route.branch_guesses):  # An assertion, perhaps, that the guess made fail.
                    route = _with_branch_taken(route, error.branches_seen - 1)
                elif error.path:
                    opened = [path for path in route.opened if not f"{path}.".startswith(f"{error.path}.")]
                    route = replace(route, opened=opened, branch_guesses=[])
                else:
                    raise

    def _place_unused(self, route: Route, layers: list[Layer], found: LayerSurvey) -> None:
        """State that this batch did not use goes where another batch may: to the client's own code, or to a block."""
        used = {name for layer in found.layers for name in layer.state}
        for name in (name for name in self._slots.state_names if name not in used):
            if isinstance(route, CallsRoute):
                index = None if route.is_stack else -1
            elif route.root and not name.startswith(f"{route.root}."):
                index = -1
            else:
                index = block_that_mentions(name, layers)
            if index is not None:
                found.layers[index].state.append(name)

    def _uncertain_constants(self) -> bytes:
        if not self._slots.constants:
            return b""
        built = Slots(build_hollow(self._model, self._code, self._libraries))
        ours = self._slots.pick(name for name in self._slots.constants if name in built.constants)
        wrong = {
            name: tensor.detach().to_dense().clone(memory_format=torch.contiguous_format)
            for name, tensor in ours.items()
            if built[name].is_meta or not is_same(built[name], tensor.detach())
        }
        return safetensors.torch.save(wrong) if wrong else b""


def _with_branch_taken(route: RootRoute, index: int) -> RootRoute:
    """The guesses before `index`, then True. What lies beyond is guessed False again."""
    return replace(route, branch_guesses=[*(route.branch_guesses + [False] * index)[:index], True])


def _run_through(layers: list[Layer], batch: Any) -> None:
    values: list[Any] = []
    flight = BatchInFlight(torch.device("cpu"), copy_of(batch))
    try:
        with OnDevice("cpu"):
            for layer in layers:
                values = layer.run(values, flight)
    finally:
        flight.end()
