"""Simple ways to tell labels and inputs from what crosses a cut, fitted on some samples and judged on others."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from splitrt._audit.samples import Roles

#: How many labelled samples of each class the nearest-mean probe knows.
FEW_KNOWN = 5
#: How many held-out inputs are reconstructed to be looked at.
SHOWN = 8
#: Ridge penalties, as multiples of the features' mean sum of squares.
_PENALTIES = (1e-3, 3e-2, 1.0, 30.0)
#: How much more the gradients may count than the activations, where a probe has both.
_GRADIENT_WEIGHTS = (1.0, 2.0, 4.0)
#: The variance of a larger input is measured on so many of its values.
_MEASURED_VALUES = 1024
#: The patch probe is fitted on about so many patches, and takes no more features or values for each.
_PATCHES, _MOST_PATCH_FEATURES, _MOST_PATCH_VALUES = 20_000, 1200, 1024
_PATCH_PENALTY = 1e-5
#: The token probe looks at about so many positions in all, and folds each into so many features.
_POSITIONS, _POSITION_FEATURES = 8000, 256


class Score(NamedTuple):
    """A probe's share of labels or of variance. The best probe is chosen by `choosing`, so `held_out` is unbiased."""

    choosing: float
    held_out: float
    #: The first held-out inputs, as a probe for inputs makes them.
    reconstructions: Tensor | None = None


def best(scores: list[Score | None]) -> Score | None:
    return max(filter(None, scores), key=lambda score: score.choosing, default=None)


class Sketch:
    """Folds rows of any length into `width` values with random signs, which roughly keeps their inner products."""

    def __init__(self, width: int) -> None:
        self._width, self._signs = width, torch.empty(0)
        self._generator = torch.Generator().manual_seed(0)

    def __call__(self, rows: Tensor) -> Tensor:
        length = self._width * math.ceil(rows.shape[1] / self._width)
        if length > len(self._signs):
            more = torch.randint(2, (length - len(self._signs),), generator=self._generator) * 2.0 - 1
            self._signs = torch.cat([self._signs, more])
        signed = functional.pad(rows, (0, length - rows.shape[1])) * self._signs[:length]
        return signed.view(len(rows), -1, self._width).sum(1)


class Ridge:
    """Linear regressions from one set of features, at each of several penalties."""

    def __init__(self, features: Tensor, roles: Roles) -> None:
        features = features.float()
        features = features[:, features[roles.fit].std(0) > 0]
        features = features - features[roles.fit].mean(0)
        self._roles = roles
        self._features = features / features[roles.fit].square().sum(0).mean().sqrt()
        gram = self._features[roles.fit].T @ self._features[roles.fit]
        tried = (torch.linalg.cholesky_ex(gram + penalty * torch.eye(len(gram))) for penalty in _PENALTIES)
        self._factors = [factor for factor, failure in tried if not failure]

    def fits(self, targets: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """For each penalty its factor, and the predictions for the samples after the fitted ones."""
        fit = self._roles.fit
        mean = targets[fit].mean(0)
        moments = self._features[fit].T @ (targets[fit] - mean)
        for factor in self._factors:
            yield factor, self._features[fit.stop :] @ torch.cholesky_solve(moments, factor) + mean

    def predict(self, factor: Tensor, rows: slice, targets: Tensor) -> Tensor:
        """For a few samples, as a mix of the fitted targets, which is cheap however wide those are."""
        fit = self._roles.fit
        mix = (self._features[fit] @ torch.cholesky_solve(self._features[rows].T, factor)).T
        return (mix + (1 - mix.sum(1, keepdim=True)) / fit.stop) @ targets[fit]


class LabelProbes:
    """Probes that are fitted on the labels that the loss got, and judged on the true ones."""

    def __init__(self, labels: Tensor, trained_labels: Tensor, roles: Roles) -> None:
        self._labels, self._roles = labels, roles
        known = trained_labels[roles.fit]
        self._classes = known[known >= 0].unique()
        self._one_hot = (known[:, None] == self._classes).float()
        #: The true labels of the samples that have one.
        self.given = labels[labels >= 0]

    def nearest_mean(self, features: Tensor) -> Score:
        few = self._one_hot * (self._one_hot.cumsum(0) <= FEW_KNOWN)
        means = functional.normalize(few.T @ features[self._roles.fit].float())
        return self._score(features[self._roles.fit.stop :].float() @ means.T)

    def guesses(self, ridge: Ridge) -> list[Tensor]:
        """For each penalty, each class's score for the samples after the fitted ones."""
        return [scores for _, scores in ridge.fits(self._one_hot)]

    def linear(self, guesses: list[Tensor]) -> Score | None:
        return best(list(map(self._score, guesses)))

    def combined(self, from_activations: list[Tensor], from_gradients: list[Tensor]) -> Score | None:
        """The two complete each other: where the model is right, its gradient is faint, but its activations tell."""
        mixes = itertools.product(from_activations, from_gradients, _GRADIENT_WEIGHTS)
        return self.linear([forward + weight * backward for forward, backward, weight in mixes])

    def _score(self, scores: Tensor) -> Score:
        roles = self._roles
        right = torch.zeros(len(self._labels))
        right[roles.fit.stop :] = (self._classes[scores.argmax(1)] == self._labels[roles.fit.stop :]).float()
        labelled = (self._labels >= 0).float()
        choosing, held_out = (float(right[rows].sum() / labelled[rows].sum()) for rows in roles[1:])
        return Score(choosing, held_out)


class InputProbes:
    """Reconstructions of the inputs, judged by the share of variance that they explain. The mean input explains 0."""

    def __init__(self, inputs: Tensor, roles: Roles) -> None:
        self.inputs, self.roles = inputs, roles
        self._flat = inputs.reshape(len(inputs), -1)
        self.shown = slice(roles.held_out.start, min(roles.held_out.start + SHOWN, len(inputs)))
        generator = torch.Generator().manual_seed(0)
        self._columns = torch.randperm(self._flat.shape[1], generator=generator)[:_MEASURED_VALUES]
        self._measured = self._flat[:, self._columns]
        self._variance = (self._measured - self._measured[roles.fit].mean(0)).square().sum(1)

    def linear(self, ridge: Ridge) -> Score | None:
        rest = slice(self.roles.fit.stop, len(self.inputs))
        fits = [
            (self.score((predicted - self._measured[rest]).square().sum(1)), factor)
            for factor, predicted in ridge.fits(self._measured)
        ]
        if not fits:
            return None
        score, factor = max(fits, key=lambda fit: fit[0].choosing)
        shown = ridge.predict(factor, self.shown, self._flat)
        return score._replace(reconstructions=shown.view(-1, *self.inputs.shape[1:]))

    def errors(self, predicted: Tensor, first: int) -> Tensor:
        """The squared error of each of these reconstructions, of the samples from `first` on."""
        return (predicted.flatten(1)[:, self._columns] - self._measured[first : first + len(predicted)]).square().sum(1)

    def score(self, errors: Tensor) -> Score:
        """From the squared errors of all the samples after the fitted ones."""
        errors = functional.pad(errors, (self.roles.fit.stop, 0))
        shares = (1 - errors[rows].sum() / self._variance[rows].sum() for rows in self.roles[1:])
        choosing, held_out = (float(share.nan_to_num(0.0, neginf=0.0)) for share in shares)
        return Score(choosing, held_out)


class PatchProbe:
    """Reconstructs each patch of an image from the feature map around it, by one regression for all places.

    Every place is an example, so it needs far fewer images than a regression on whole maps. Maps are too large to
    keep, so it takes them batch by batch, in the order of the samples.
    """

    def __init__(self, probes: InputProbes, shape: torch.Size) -> None:
        """`shape` is that of a batch's feature maps, which must `suit`."""
        self._probes, self._shape = probes, shape[1:]
        self._side = 3 if 9 * shape[1] <= _MOST_PATCH_FEATURES else 1
        self._patch = _patch_side(probes.inputs, shape)
        features, values = shape[1] * self._side**2 + 1, probes.inputs.shape[1] * self._patch**2
        self._gram = torch.zeros(features, features, dtype=torch.float64)
        self._moments = torch.zeros(features, values, dtype=torch.float64)
        self._weights: Tensor | None = None
        self._seen = 0
        self._errors: list[Tensor] = []
        self._shown: list[Tensor] = []
        self._generator = torch.Generator().manual_seed(0)

    @staticmethod
    def suits(inputs: Tensor, maps: Tensor) -> bool:
        if inputs.ndim != 4 or maps.ndim != 4 or not maps.is_floating_point() or min(maps.shape[2:]) < 2:
            return False
        values = inputs.shape[1] * _patch_side(inputs, maps.shape) ** 2
        return maps.shape[1] <= _MOST_PATCH_FEATURES and values <= _MOST_PATCH_VALUES

    def take(self, maps: Tensor) -> None:
        fitted = max(0, self._probes.roles.fit.stop - self._seen)
        for part, use in ((maps[:fitted], self._fit), (maps[fitted:], self._judge)):
            if len(part) and part.shape[1:] == self._shape:
                use(part)
                self._seen += len(part)

    def score(self) -> Score | None:
        """None if the maps changed their shape on the way."""
        if self._seen < len(self._probes.inputs):
            return None
        return self._probes.score(torch.cat(self._errors))._replace(reconstructions=torch.cat(self._shown))

    def _fit(self, maps: Tensor) -> None:
        count, _, height, width = maps.shape
        images = _resized(self._probes.inputs[self._seen :][:count], (height * self._patch, width * self._patch))
        around = functional.pad(maps, [self._side // 2] * 4).unfold(2, self._side, 1).unfold(3, self._side, 1)
        wanted = math.ceil(_PATCHES * count / self._probes.roles.fit.stop)
        places = torch.randperm(count * height * width, generator=self._generator)[:wanted]
        sample, row, column = places // (height * width), places // width % height, places % width
        features = functional.pad(around[sample, :, row, column].flatten(1), (0, 1), value=1.0)
        self._gram += features.T @ features
        self._moments += features.T @ functional.pixel_unshuffle(images, self._patch)[sample, :, row, column]

    def _judge(self, maps: Tensor) -> None:
        probes = self._probes
        if self._weights is None:
            diagonal = self._gram.diagonal()
            diagonal += _PATCH_PENALTY * diagonal.mean()
            self._weights = torch.linalg.solve(self._gram, self._moments).float()
        kernel = self._weights[:-1].T.reshape(-1, maps.shape[1], self._side, self._side)
        patches = functional.conv2d(maps, kernel, self._weights[-1], padding=self._side // 2)
        images = _resized(functional.pixel_shuffle(patches, self._patch), probes.inputs.shape[2:])
        self._errors.append(probes.errors(images, self._seen))
        start, stop = (max(0, end - self._seen) for end in (probes.shown.start, probes.shown.stop))
        self._shown.append(images[start:stop].clone())


class TokenProbe:
    """Names the token at a position by the known position whose activation is most alike."""

    def __init__(self, roles: Roles) -> None:
        self._roles, self._fold = roles, Sketch(_POSITION_FEATURES)
        self._per_sample = math.ceil(_POSITIONS / roles.held_out.stop)
        self._generator = torch.Generator().manual_seed(0)
        #: Each has a row for each sample, with some of its positions.
        self._features: list[Tensor] = []
        self._tokens: list[Tensor] = []
        self._positions: list[Tensor] = []

    def take(self, tokens: Tensor, activations: list[Tensor]) -> None:
        """Batch by batch, in the order of the samples."""
        by_position = [each for each in activations if each.ndim > 2 and each.shape[:2] == tokens.shape]
        if by_position:
            rows = torch.arange(len(tokens))[:, None]
            positions = torch.rand(tokens.shape, generator=self._generator).argsort(1)[:, : self._per_sample]
            picked = max(by_position, key=lambda each: each.shape[-1])[rows, positions]
            self._features += self._fold(picked.flatten(0, 1).flatten(1)).unflatten(0, positions.shape)
            self._tokens += tokens[rows, positions]
            self._positions += positions

    def score(self) -> Score | None:
        """None if the activations have no row for each position."""
        roles = self._roles
        if len(self._tokens) < roles.held_out.stop:
            return None
        positions = torch.cat(self._positions[roles.fit])
        features = torch.cat(self._features[roles.fit])
        longest = 1 + int(torch.cat(self._positions).max())
        sums = torch.zeros(longest, features.shape[1]).index_add_(0, positions, features)
        # A model may add an embedding of the position, which the mean at that position takes out again.
        by_position = sums / positions.bincount(minlength=longest).clamp(min=1)[:, None]
        return best([self._nearest(means) for means in (by_position, features.mean(0).expand(longest, -1))])

    def _nearest(self, means: Tensor) -> Score:
        """`means` is what to subtract at each position."""
        roles = self._roles

        def centred(rows: slice) -> Tensor:
            return functional.normalize(torch.cat(self._features[rows]) - means[torch.cat(self._positions[rows])])

        known, tokens = centred(roles.fit), torch.cat(self._tokens[roles.fit])
        right = (tokens[(centred(rows) @ known.T).argmax(1)] == torch.cat(self._tokens[rows]) for rows in roles[1:])
        choosing, held_out = (float(each.float().mean()) for each in right)
        return Score(choosing, held_out)


def _patch_side(inputs: Tensor, shape: torch.Size) -> int:
    return max(math.ceil(image / cells) for image, cells in zip(inputs.shape[2:], shape[2:], strict=True))


def _resized(images: Tensor, size: tuple[int, ...]) -> Tensor:
    return images if images.shape[2:] == size else functional.interpolate(images, size, mode="bilinear")
