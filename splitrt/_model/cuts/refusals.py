"""Why a model cannot be cut, in words that name the cause."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from msgspec.structs import replace

from splitrt._errors import InputError
from splitrt._job.code import describe_failure
from splitrt._model.checks.plain_model import PlainModel
from splitrt._model.checks.rehearsal import MismatchError
from splitrt._model.finders.head import cannot_offload
from splitrt._model.finders.trace import OtherBranchError, UntraceableError
from splitrt._types.outline import Outline

USE_BLOCKS = "List its blocks yourself with model.blocks (see docs/own-model.md)."


class NoLayersError(InputError):
    """One way to find layers does not apply. That says less than a failure of layers that were found."""


class TiedError(InputError):
    """The layers that must stay together leave no cut."""


class ExposingError(NoLayersError):
    """Each cut between these layers would show a helper the batch."""


def vagueness(error: InputError) -> int:
    """A failure of layers that were found tells the user most, and that a finder does not apply tells least."""
    return 1 if isinstance(error, ExposingError) else 2 if isinstance(error, NoLayersError) else 0


class Explainer:
    """Words the failures of one model and its step."""

    def __init__(self, plain: PlainModel, blocks: str | None, batch: Any, libraries: list[str]) -> None:
        self._plain, self._module, self._blocks = plain, plain.module, blocks
        self._batch, self._libraries = batch, libraries
        #: The classes of the arguments that cannot go to a helper with the layers of a stack.
        self.left_out: set[str] = set()

    @contextmanager
    def explaining(self) -> Iterator[None]:
        """Turn whatever goes wrong with the cut model into advice."""
        try:
            yield
        except OtherBranchError as error:
            raise NoLayersError(str(error)) from error
        except InputError:
            raise
        except UntraceableError as error:
            raise NoLayersError(
                f"The layers of {type(self._module).__name__} cannot be found from its code: {error}. Nor does it call "
                f"a submodule that a helper could run. Move that code into a submodule. Or: {USE_BLOCKS}"
            ) from error
        except Exception as error:
            raise InputError(self._advice(error)) from error

    def _advice(self, error: Exception) -> str:
        cause = str(error) if isinstance(error, MismatchError) else describe_failure(error)
        if "meta" in cause.lower().split() or "meta!" in cause:
            cause = "its code reads weights that it did not get from the model it was given, or that a helper holds"
        if self._blocks is not None:
            return (
                f"model.blocks = {self._blocks!r} does not compute what the model does: {cause}. "
                "Called in order, each on the result of the one before, the blocks must equal its forward method."
            )
        advice = f"Once cut, the model does not train as it does in plain PyTorch: {cause.rstrip('.')}."
        if self.left_out:
            advice += (
                f" The likely cause is the {min(self.left_out)} that a submodule is given: only tensors, numbers and "
                "text, alone or in tuples, lists and dicts, can cross a cut. Pass what it holds in that way."
            )
        elif hooked := self._hooked_modules():
            advice += (
                f" The likely cause is the forward hook of {hooked[0]}: what a hook collects on a helper never reaches "
                "the step. Return such values from the modules."
            )
            if "transformers" in self._libraries:
                advice += " In transformers, turn off output_router_logits, output_hidden_states and output_attentions."
        else:
            advice += (
                " A device builds the model anew and gets only its parameters and buffers. So the cause may be a "
                "value that a layer reaches in another way: through a global variable, a closure, or an attribute "
                "that the step sets on it."
            )
        return advice

    def _hooked_modules(self) -> list[str]:
        """The modules with forward hooks, also those that get them only during a step."""
        with suppress(Exception), self._plain.undisturbed():
            self._plain.step(self._batch)
            return [path for path, inner in self._module.named_modules() if path and inner._forward_hooks]
        return []


def unguarded(outline: Outline) -> Outline:
    """The same layers, with the cuts open that were closed for privacy."""
    return replace(outline, layers=[replace(layer, why_no_cut="") for layer in outline.layers])


def require_a_cut(outline: Outline) -> None:
    layers, last = outline.layers, len(outline.layers) - 1
    if outline.widest_cuts():
        return
    if working := unguarded(outline).widest_cuts():
        widest = max(working, key=lambda cuts: cuts[1] - cuts[0])
        layer = next(layers[cut - 1] for cut in widest if layers[cut - 1].why_no_cut)
        raise ExposingError(
            f"The model cannot be cut in three without showing a helper the batch: after layer {layer.name}, "
            f"{layer.why_no_cut}. A helper needs layers between the weights that mix it and the last ones."
        )
    ties = [(first, second) for first, second in outline.ties if (first, second) != (0, last)]
    if len(layers) < 3:
        raise NoLayersError(
            f"The model cannot be cut in three: it has only {len(layers)} layer(s), and each of the three parts needs "
            f"one. {USE_BLOCKS}"
        )
    if not ties:
        raise NoLayersError(
            "The model cannot be cut in three: its layers hand on objects other than dense tensors, numbers, tuples, "
            f"lists and dicts. {USE_BLOCKS}"
        )
    pairs = ", ".join(f"{layers[first].name} and {layers[second].name}" for first, second in ties[:3])
    raise TiedError(
        "The model cannot be cut in three: layers that share weights, read the batch or hand on values outside their "
        f"results must stay together ({pairs}). For a penalty on the weights, use weight_decay, or add it up in "
        "train.step before the loss is read."
    )


def require_offloaded_head(outline: Outline) -> None:
    """Its layer must have work, and a helper must be able to hold it."""
    if (index := outline.head_layer) is None:
        return
    layer = outline.layers[index]
    if not layer.widest_bytes:
        raise cannot_offload(
            f"the step needs the values of a result before it calls {layer.name}, or calls something on the way that "
            "only the client can. Let only submodules come between the last block and the output layer"
        )
    if not any(b > index for _, b in outline.widest_cuts()):
        why = f"after it {layer.why_no_cut}" if layer.why_no_cut else "the layers before it are tied to the client's"
        raise cannot_offload(f"no cuts give a helper {layer.name}: {why}. Change that")
