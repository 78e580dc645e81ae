"""Finds the layers of a model, and accepts them only once they have been shown to compute the same."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import combinations
from typing import Any

import safetensors.torch
import torch
from torch import nn

from splitrt._errors import InputError, SplitrtError
from splitrt._job.code import Code, describe_failure
from splitrt._job.settings import ModelSettings
from splitrt._partition import check
from splitrt._partition.build import build_hollow, find_steps, fingerprint
from splitrt._partition.example import Example, named_specs, synthesize
from splitrt._partition.granularity import modules_to_open
from splitrt._partition.lean import ZOOS
from splitrt._partition.part import is_batch_of_one
from splitrt._partition.skeleton import Skeleton
from splitrt._partition.slots import Slots
from splitrt._partition.stack import find_stack
from splitrt._partition.steps import Step, is_plain_sequence
from splitrt._partition.survey import find_ties, survey
from splitrt._partition.trace import UntraceableError, WrongTurnError
from splitrt._tree import call, map_leaves
from splitrt._types.outline import LayerOutline, Outline, Route, Stack

_USE_BLOCKS = "List its blocks yourself with model.blocks (see docs/own-model.md)."
#: Enough samples for BatchNorm to be well conditioned, and few enough to be quick.
_CHECK_SAMPLES = 3


class Cutter:
    def __init__(
        self, module: nn.Module, model: ModelSettings, code: Code, example: Example, *, checked: bool = True
    ) -> None:
        """Unless `checked`, it only runs forward and compares nothing. No training may rest on such layers."""
        self._checked = checked
        self._module, self._model, self._code, self._example = module, model, code, example
        self._slots = Slots(module)
        self._libraries = sorted({type(inner).__module__.partition(".")[0] for inner in module.modules()} & set(ZOOS))
        self._inputs, _ = synthesize(example)
        self._few = map_leaves(lambda tensor: tensor[:_CHECK_SAMPLES], self._inputs)
        self._expected = self._run_original()
        if checked:
            self._require_repeatable()

    def cut(self) -> tuple[Outline, Skeleton]:
        if self._model.blocks is not None:
            return self._cut(Route())
        usual = modules_to_open(self._module)
        path = find_stack(self._module)
        stacks = [Route(stack=Stack(path, tuples)) for tuples in (False, True)] if path is not None else []
        # Their code can sometimes be traced, but into layers that change from one release to the next.
        if "transformers" in self._libraries and (found := self._first_cut(stacks)):
            return found
        try:
            traced = self._cut(Route(usual))
        except InputError:
            # Finer layers help a model that has too few. Its own children, called as they are, cannot be mistraced.
            others = [Route(opened) for opened in (modules_to_open(self._module, finest=True), [""]) if opened != usual]
            if found := self._first_cut(stacks + others):
                return found
            raise
        if path in usual and path not in traced[0].route.opened and not is_plain_sequence(self._module):
            return self._first_cut(stacks) or traced  # Else the whole backbone would be a single layer.
        return traced

    def _first_cut(self, routes: list[Route]) -> tuple[Outline, Skeleton] | None:
        for route in routes:
            with suppress(InputError):
                return self._cut(route)
        return None

    def _run_original(self) -> check.Results:
        run = check.run_original if self._checked else check.run_forward
        try:
            return run(self._module, self._slots, self._few)
        except Exception:  # Some models take only full batches.
            self._few = self._inputs
        try:
            return run(self._module, self._slots, self._few)
        except Exception as error:
            given = ", ".join(
                f"{name} {spec.dtype} {list(spec.shape)}" for name, spec in named_specs(self._example.inputs, "input")
            )
            fix = "Make the data and the model agree in shape and type."
            if is_batch_of_one(error):
                fix = "BatchNorm cannot train on a batch of one sample: raise train.batch_size, or use GroupNorm."
            raise InputError(f"The model fails on a batch ({given}): {describe_failure(error)}. {fix}") from error

    def _require_repeatable(self) -> None:
        """Copies of a part share their modules, and only tensors are averaged, so nothing else may carry over."""
        before = _numbers(self._module)
        try:
            with check.undisturbed(self._slots):
                output = call(self._module, map_leaves(torch.clone, self._few))
            check.compare_outputs(self._expected, output)
            causes = [f"{name} changes" for name, value in _numbers(self._module).items() if before.get(name) != value]
        except check.MismatchError as error:
            causes = [str(error)]
        if causes:
            raise InputError(
                f"The model does not repeat itself for the same weights, batch and seed: {causes[0]} from call to "
                "call. Keep whatever changes in a buffer (register_buffer), and use torch's own random numbers."
            )

    def _cut(self, route: Route) -> tuple[Outline, Skeleton]:
        with self._explaining():
            route, steps, layers = self._explore(route)
        outline = Outline(
            fingerprint=fingerprint(self._module, self._slots, steps),
            example=self._example,
            layers=layers,
            ties=find_ties(steps, layers),
            frozen=[name for name in self._slots.parameters if not self._slots[name].requires_grad],
            route=route,
            libraries=self._libraries,
            constants=self._uncertain_constants(),
        )
        _require_a_cut(outline)
        skeleton = Skeleton(self._model, self._code, outline)
        if self._checked:
            with self._explaining():
                check.compare(self._expected, check.run_cut(skeleton, self._slots, self._few))
                self._check_evaluation(route)
        return outline, skeleton

    def _explore(self, route: Route) -> tuple[Route, list[Step], list[LayerOutline]]:
        """Trace and run until both work. Tests on shapes are guessed and corrected; what resists is kept whole."""
        while True:
            try:
                with check.undisturbed(self._slots):
                    steps = find_steps(self._module, self._model, self._code, self._example, route)
                if not steps:
                    raise InputError(f"The model has no layers. {_USE_BLOCKS}")
                with check.undisturbed(self._slots):
                    _run_through(steps, self._few)
                with check.undisturbed(self._slots):
                    return route, steps, survey(steps, self._slots, map_leaves(torch.clone, self._inputs))
            except WrongTurnError as error:
                if error.index < len(route.turns) and route.turns[error.index]:
                    raise UntraceableError("", "it branches on the size of the batch") from error
                route = _turned(route, error.index)
            except UntraceableError as error:
                if error.turns > len(route.turns):  # An assertion, perhaps, that the guess made fail.
                    route = _turned(route, error.turns - 1)
                elif error.path:
                    route = Route([path for path in route.opened if not f"{path}.".startswith(f"{error.path}.")])
                else:
                    raise

    def _uncertain_constants(self) -> bytes:
        if not self._slots.constants:
            return b""
        built = Slots(build_hollow(self._model, self._code, self._libraries))
        ours = self._slots.pick(name for name in self._slots.constants if name in built.constants)
        wrong = {
            name: tensor.detach().clone(memory_format=torch.contiguous_format)
            for name, tensor in ours.items()
            if built[name].is_meta or not torch.equal(built[name].to_dense(), tensor.to_dense())
        }
        return safetensors.torch.save(wrong) if wrong else b""

    def _check_evaluation(self, route: Route) -> None:
        self._module.eval()
        try:
            with check.undisturbed(self._slots):
                steps = find_steps(self._module, self._model, self._code, self._example, route)
            check.check_evaluation(self._module, self._slots, steps, self._few)
        except (UntraceableError, WrongTurnError):
            pass  # Evaluation has code of its own. That is harmless: devices only train, and it runs uncut.
        finally:
            self._module.train()

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        """Turn whatever goes wrong with the cut model into advice."""
        blocks = self._model.blocks
        try:
            yield
        except SplitrtError:
            raise
        except UntraceableError as error:
            name = type(self._module).__name__
            raise InputError(
                f"The layers of {name} cannot be found from its code: {error}. Move that code into a submodule, "
                "which then runs as it is, or list the model's blocks with model.blocks (see docs/own-model.md)."
            ) from error
        except Exception as error:
            cause = str(error) if isinstance(error, check.MismatchError) else describe_failure(error)
            if blocks is not None:
                raise InputError(
                    f"model.blocks = {blocks!r} does not compute what the model does: {cause}. "
                    "Called in order, each on the result of the one before, the blocks must equal its forward method."
                ) from error
            raise InputError(f"Once cut, the model does not compute the same: {cause}. {_USE_BLOCKS}") from error


def _numbers(module: nn.Module) -> dict[str, float]:
    return {
        f"{path}.{key}".lstrip("."): value
        for path, inner in module.named_modules()
        for key, value in vars(inner).items()
        if isinstance(value, (int, float)) and not math.isnan(value)
    }


def _turned(route: Route, index: int) -> Route:
    """The guesses before `index`, then True. What lies beyond is guessed False again."""
    return Route(route.opened, [*(route.turns + [False] * index)[:index], True])


def _run_through(steps: list[Step], inputs: Any) -> None:
    values: list[Any] = []
    inputs = map_leaves(torch.clone, inputs)
    with torch.no_grad():
        for step in steps:
            values = step.run(values, inputs)


def _require_a_cut(outline: Outline) -> None:
    layers = outline.layers
    if any(outline.allows(a, b) for a, b in combinations(range(1, len(layers)), 2)):
        return
    if len(layers) < 3:
        cause = f"it has only {len(layers)} layer(s), and each of the three parts needs one"
    elif outline.ties:
        pairs = ", ".join(f"{layers[first].name} and {layers[second].name}" for first, second in outline.ties[:3])
        cause = f"layers that share weights or read the batch's inputs must stay together ({pairs})"
    else:
        cause = "its layers hand on objects other than tensors, numbers, tuples, lists and dicts"
    raise InputError(f"The model cannot be cut in three: {cause}. {_USE_BLOCKS}")
