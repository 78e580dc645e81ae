"""Tries the ways to find a step's layers in turn, and accepts the first that passes the rehearsal."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import safetensors.torch
import torch
from msgspec.structs import replace

from splitrt._errors import InputError
from splitrt._job.code import Code
from splitrt._job.settings import ModelSettings
from splitrt._model.build import build_hollow, fingerprint
from splitrt._model.draws import generator_states
from splitrt._model.fields import MayCross, as_setting, in_batch
from splitrt._model.finders import discovery, find_layers
from splitrt._model.finders.granularity import modules_to_open
from splitrt._model.finders.recording import Recording
from splitrt._model.finders.root import count_parameters, find_root, seed_of_other_calls
from splitrt._model.finders.sequence import is_plain_sequence
from splitrt._model.finders.trace import OtherBranchError, UntraceableError
from splitrt._model.layer import BatchInFlight, Layer
from splitrt._model.plain import PlainModel, TrialBatch, copy_of, is_same
from splitrt._model.provenance import Provenance
from splitrt._model.refusals import (
    USE_BLOCKS,
    Explainer,
    ExposingError,
    NoLayersError,
    TiedError,
    require_a_cut,
    unguarded,
)
from splitrt._model.rehearsal import Rehearsal
from splitrt._model.skeleton import OtherModelError, Skeleton
from splitrt._model.slots import Slots
from splitrt._model.survey import LayerSurvey, find_ties, survey
from splitrt._model.synthesis import synthesize
from splitrt._model.trial import Findings
from splitrt._patches.placement import OnDevice
from splitrt._patches.replacing import source_namespaces
from splitrt._patches.weightless import ZOOS
from splitrt._types.batch import Example
from splitrt._types.outline import CallsRoute, Outline, RootRoute, Route

#: A module with less than this share of the parameters leaves too much outside its own layers.
_ROOT_SHARE = 0.9
#: Where no cut gives a helper this share of the parameters, other layers are worth looking for.
_LEAST_HELPER_SHARE = 0.1
#: Below this one, the user is told which fields of the batch are the cause.
_FAIR_HELPER_SHARE = 0.5
_MOST_FIELDS_TRIED = 4
#: Runs of a step that calls its modules at random.
_MOST_RECORDINGS = 32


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
    ) -> None:
        """Without the `findings` of a trial, it compares nothing. No training may rest on such layers.

        `real_batch` is the batch that `example` describes, for a step that fails on made-up ones.
        """
        self._may_cross, self._real_batch = may_cross, real_batch
        #: As `Provenance` finds them in the first pass.
        self._unmasked = 0
        #: With this seed, the step calls the model more or less often than with the first.
        self._odd_seed: int | None = None
        #: The private fields that meet the scores, as far as any layers have shown.
        self._targets: list[str | int] = []
        self._plain, self._module, self._slots = plain, plain.module, plain.slots
        self._model, self._code, self._findings = model, code, findings
        self._example, self._samples = example, samples
        self._training = plain.module.training
        self._step = plain.loop.step if self._training else plain.loop.evaluate
        homes = {type(inner).__module__.partition(".")[0] for inner in self._module.modules()}
        self._libraries = sorted(homes & ZOOS.keys())
        self._explainer = Explainer(plain, model.blocks, samples[0].batch, self._libraries)
        self._stack = discovery.find_stack(self._module)

    def cut(self) -> CutModel:
        try:
            found = self._first_that_passes()
        except InputError as error:
            if isinstance(error, NoLayersError | TiedError) and (held_home := self._held_home(0.0)):
                raise InputError(
                    f"The model cannot be cut in three without showing a helper the batch. {held_home}"
                ) from error
            raise
        found.outline.held_home = self._held_home(self._helper_share(found.outline)) if self._training else ""
        return found

    def _first_that_passes(self) -> CutModel:
        failures: list[InputError] = []
        for attempt in self._attempts():
            try:
                return self._best_for_helper(attempt())
            except InputError as error:
                failures.append(error)
        # A failure of layers that were found says most, and that a way does not apply says least.
        telling = (error for error in failures if not isinstance(error, NoLayersError))
        exposing = (error for error in failures if isinstance(error, ExposingError))
        raise next(chain(telling, exposing, failures))

    def _held_home(self, share: float) -> str:
        """Which fields beside the input and the targets keep layers on the client, found by cutting without them."""
        names = self._followed(self._samples[0])[1].names()
        needed = [name for name in names[1:] if name not in self._targets]

        def share_with(released: list[str | int]) -> float:
            settings = self._plain, self._model, self._code, self._example, self._samples, self._findings
            other = Cutter(*settings, [*self._may_cross, *released], self._real_batch)
            with suppress(InputError):
                return self._helper_share(other._first_that_passes().outline)
            return 0.0

        if not needed or share >= _FAIR_HELPER_SHARE or (most := share_with(needed)) < share + _LEAST_HELPER_SHARE:
            return ""
        for name in needed[:_MOST_FIELDS_TRIED]:
            if len(needed) > 1 and share_with(fewer := [each for each in needed if each != name]) >= most:
                needed = fewer
        return (
            f"The layers that read {in_batch(needed)} stay on the client, so a helper can hold {share:.0%} of the "
            f"parameters. With {as_setting([*self._may_cross, *needed])} it gets that as it is, and "
            f"can hold {most:.0%}."
        )

    def _best_for_helper(self, found: CutModel) -> CutModel:
        """A trace of a siamese network lists each shared layer twice, and hardly any cut keeps both together.

        Only for a `train.step`, or where privacy has closed the better cuts: the layer numbers of other jobs are in
        job files and stored runs, and must stay.
        """
        outline, share = found.outline, self._helper_share(found.outline)
        if self._model.blocks is not None or isinstance(outline.route, CallsRoute) or share >= _LEAST_HELPER_SHARE:
            return found
        if not self._plain.loop.has_own_step and self._helper_share(unguarded(outline)) < _LEAST_HELPER_SHARE:
            return found
        try:
            other = self._by_calls(2 * share)
        except InputError:
            return found
        return other if self._helper_share(other.outline) > 2 * share else found

    def _helper_share(self, outline: Outline) -> float:
        """The most of the parameters that a helper can hold."""
        sizes = {name: self._slots[name].numel() for name in self._slots.parameters}
        deepest = dict(outline.legal_cuts())  # For each first cut, the last second one.
        held = (sum(sizes.get(name, 0) for name in outline.names(*cuts)) for cuts in deepest.items())
        return max(held, default=0) / sum(sizes.values())

    def _find_root(self) -> RootRoute | None:
        with self._explainer.explaining(), self._plain.undisturbed(), OnDevice("cpu"):
            batch, provenance = self._followed(self._samples[0])
            before = generator_states()
            root = find_root(self._module, self._step, batch, provenance)
            draws = before != generator_states()
        if provenance.unmasked != self._unmasked:
            self._unmasked = provenance.unmasked
            return self._find_root()
        if root and draws:
            with self._plain.undisturbed(), OnDevice("cpu"):
                self._odd_seed = seed_of_other_calls(self._module, self._step, self._samples[0].batch, root)
        return root if self._odd_seed is None else None

    def _attempts(self) -> list[Callable[[], CutModel]]:
        root = self._find_root()
        if self._model.blocks is not None:
            if root is None:
                raise InputError("model.blocks lists the layers of one call of the model, so the step must make one.")
            return [partial(self._cut, root)]
        if root is None:
            return [self._by_calls]
        inner = self._module.get_submodule(root.root)
        usual = modules_to_open(inner)
        # Finer layers help a model that has too few. Its own children, called as they are, cannot be mistraced.
        others = [opened for opened in (modules_to_open(inner, finest=True), [""]) if opened != usual]
        by_trace = partial(self._by_trace, replace(root, opened=usual))
        # The code of transformers can sometimes be traced, but into layers that change from one release to the next.
        attempts: list[Callable[[], CutModel]] = [by_trace, self._by_stack]
        if "transformers" in self._libraries:
            attempts.reverse()
        attempts += [partial(self._cut, replace(root, opened=opened)) for opened in others]
        is_most = count_parameters(inner) >= _ROOT_SHARE * count_parameters(self._module)
        return [*attempts, self._by_calls] if is_most else [self._by_calls, *attempts]

    def _by_trace(self, route: RootRoute) -> CutModel:
        traced = self._cut(route)
        assert isinstance(traced.outline.route, RootRoute)
        stack = (self._stack or "").removeprefix(f"{route.root}.")
        was_closed = stack in route.opened and stack not in traced.outline.route.opened
        if was_closed and not is_plain_sequence(self._module.get_submodule(route.root)):
            try:
                return self._by_stack()  # Else the whole backbone would be a single layer.
            except InputError:
                pass
        return traced

    def _by_stack(self) -> CutModel:
        if self._stack is not None:
            blocks = discovery.children_of(self._module, [self._stack])
            recording = self._record(blocks, self._samples[0])
            if route := discovery.stack_route(recording, self._stack, blocks):
                self._explainer.left_out = set(recording.given_objects.values())
                return self._cut(route)
        raise NoLayersError(f"The model has no row of like blocks. {USE_BLOCKS}")

    def _by_calls(self, least_share: float = 0.0) -> CutModel:
        """Finer modules and a patient step take more bookkeeping, so each must give a helper much more."""
        total, routes, most = count_parameters(self._module), [], 0
        for finest in (False, True):
            recordings = self._recordings(
                discovery.children_of(self._module, modules_to_open(self._module, finest=finest))
            )
            for patient in (False, True):
                found = discovery.best_route(recordings, self._module, patient=patient) if 2 * most < total else None
                if found and found[0] > max(2 * most, least_share * total):
                    most = found[0]
                    routes.append(found[1])
            if 2 * most >= total:
                break
        if not routes:
            raise NoLayersError(
                "The model cannot be cut in three. A helper needs a submodule with weights that gets nothing bare of "
                "the batch, is not the last before a target, and is not called again after the step has read one of "
                f"its results, as by `if`, item() or NumPy. Give the model such submodules. Or: {USE_BLOCKS}"
            )
        for route in routes[:0:-1]:
            with suppress(InputError):
                return self._cut(route)
        return self._cut(routes[0])

    def _recordings(self, candidates: list[str]) -> list[Recording]:
        """Of each way in which the step is seen to run: for other batches, later in training, and by chance."""
        samples = self._samples
        found = [self._record(candidates, sample, seed) for seed, sample in enumerate(samples)]
        found += [self._record(candidates, samples[0], 0, age) for age in self._plain.ages]
        found += [] if self._odd_seed is None else [self._record(candidates, samples[0], self._odd_seed)]
        weighty = {path for path in candidates if count_parameters(self._module.get_submodule(path))}
        while (
            found[0].draws
            and len(found) < _MOST_RECORDINGS
            and not any(weighty <= each.returns.keys() for each in found)
        ):
            found.append(self._record(candidates, samples[0], len(found)))
        return found

    def _record(self, candidates: list[str], sample: TrialBatch, seed: int = 0, age: int = 0) -> Recording:
        with self._explainer.explaining(), self._plain.undisturbed(seed, age), OnDevice("cpu"):
            batch, provenance = self._followed(sample)
            recording = Recording(self._module, candidates, provenance)
            recording.run(self._step, batch, source_namespaces(self._module.modules(), self._plain.loop.functions))
        self._targets += provenance.names(recording.targets)
        return recording

    def _followed(self, sample: TrialBatch) -> tuple[Any, Provenance]:
        batch = copy_of(sample.batch)
        return batch, Provenance(sample.example, batch, self._slots, self._may_cross, self._unmasked)

    def _cut(self, route: Route) -> CutModel:
        with self._explainer.explaining():
            route, layers, found = self._explore(route)
        self._targets += found.targets
        found.layers[-1].state += self._unused_by_client(route, found)
        moving = self._findings.moving if self._findings else []
        untrained = [name for name in self._slots.parameters if not self._slots[name].requires_grad]
        outline = Outline(
            fingerprint=fingerprint(self._module, self._slots, layers),
            example=self._example,
            layers=found.layers,
            ties=find_ties(found),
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
        require_a_cut(outline)
        outline.constants = self._uncertain_constants()
        try:
            client = Skeleton(self._model, self._code, self._plain.loop, outline)
        except OtherModelError as error:
            raise InputError(
                f"model.build = {self._model.build!r} gives another model when it is run without weights, as devices "
                "run it. That is so where its modules depend on the weights that it loads, as quantized ones do, or on "
                "chance. Build the same modules each time, and load the weights with model.weights."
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
                    return (
                        route,
                        layers,
                        survey(layers, self._slots, *self._followed(TrialBatch(self._example, full)), route),
                    )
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

    def _unused_by_client(self, route: Route, found: LayerSurvey) -> list[str]:
        """State that the client's own code did not use for this batch, but may for another."""
        used = {name for layer in found.layers for name in layer.state}
        unused = [name for name in self._slots.state_names if name not in used]
        if isinstance(route, CallsRoute):
            return [] if route.is_stack else unused
        return [name for name in unused if route.root and not name.startswith(f"{route.root}.")]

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
