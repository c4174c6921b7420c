"""What `evaluate_private` can measure.

Each measure turns one record into a vector whose length is at most its `bound`. The vectors are added up, and the sum
gets its noise. All figures are then worked out from that noisy sum and the number of records, which is public.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import special

from bounded_training.errors import TrainingError, require_number
from bounded_training.records.labels import as_label, as_text

Metric = Callable[[Any, dict[str, Any]], Any]
# From an exact sum, and the share of the charge to spend on it, to the noisy sum and the deviation of its noise.
AddNoise = Callable[[np.ndarray, float], tuple[np.ndarray, float]]
FEWEST_DEVIATIONS = 3  # a class whose noisy count is below this many of its deviations gives no figure
MOST_BOUND, MOST_TIED_SHARE, MOST_UNCOUNTED_SHARE = 10**9, 0.25, 0.05
COARSE_BINS, CELLS, SHARE_FOR_BORDERS = 64, 4096, 0.2
NO_AUC = (
    "There is no AUC: beside the noise, too few records are positive, or too few are negative. If that is a surprise, "
    "look at the type of the label, which from a CSV file is text."
)


class Measure:
    """The base of all measures."""

    name: str
    size: int  # of the vector
    bound = 1.0

    def vector_of(self, model: Any, record: dict[str, Any]) -> np.ndarray:
        """Return what one record adds to the sum. Raise if it has no proper value."""
        raise NotImplementedError

    def try_on(self, model: Any, made_up: dict[str, Any]) -> list[str]:
        """Raise if the result for a made-up record shows a mistake that would spoil the score. Return any warnings."""
        self.vector_of(model, made_up)
        return []

    def release(self, exact: np.ndarray, add_noise: AddNoise, records: int) -> dict[str, Any]:
        """Return the figures. The exact sum may be used only through `add_noise`."""
        return self.summarise(*add_noise(exact, 1), records)

    def summarise(self, sums: np.ndarray, deviation: float, records: int) -> dict[str, Any]:
        """Return the figures, from the noisy sum and the standard deviation of the noise in each of its entries."""
        raise NotImplementedError


class Mean(Measure):
    """The mean of a number, or of each of several numbers, that a metric gives for every record."""

    def __init__(self, metric: Metric, bounds: Sequence[float]) -> None:
        if not isinstance(bounds, tuple | list) or len(bounds) != 2:
            raise TrainingError("bounds must be two numbers: the lowest value and the highest.")
        for limit in bounds:
            require_number("Each of bounds", limit, -MOST_BOUND, MOST_BOUND)
        if bounds[0] >= bounds[1]:
            raise TrainingError("bounds must have the lower number first.")
        self._metric, self._bounds = _require_function(metric), (float(bounds[0]), float(bounds[1]))
        self._shape: tuple[int, ...] | None = None  # which `try_on` sets
        name = getattr(metric, "__name__", "")
        self.name = name.strip("_").replace("_", " ") if name.isidentifier() else "metric"

    def try_on(self, model: Any, made_up: dict[str, Any]) -> list[str]:
        """Learn from a made-up record how many numbers the metric gives, and with that the bound."""
        values = self._values_of(model, made_up)
        self._shape, self.size = values.shape, values.size
        # A blanked record adds zero, so a value counts by its distance from zero, and not by the bounds' width.
        self.bound = max(map(abs, self._bounds)) * math.sqrt(values.size)
        low, high = self._bounds
        if ((values < low) | (values > high)).any():
            return [f"On a made-up record the metric is not from {low:g} to {high:g}, and is clipped. See bounds."]
        return []

    def _values_of(self, model: Any, record: dict[str, Any]) -> np.ndarray:
        return np.array(_as_plain(self._metric(model, record)), np.float64).squeeze()

    def vector_of(self, model: Any, record: dict[str, Any]) -> np.ndarray:
        """Return the metric's values, clipped."""
        values = self._values_of(model, record)
        if values.shape != self._shape or not values.size or not np.isfinite(values).all():
            raise ValueError("it must return a finite number, or always as many of them")
        return np.asarray(np.clip(values, *self._bounds)).ravel()

    def summarise(self, sums: np.ndarray, deviation: float, records: int) -> dict[str, Any]:
        """Return the mean. It is not clipped again, as that would bias it."""
        mean = (sums / records).reshape(self._shape or ()).tolist()
        return {"mean": mean, "noise_std": deviation / records, "bounds": list(self._bounds)}


class AccuracyByClass(Measure):
    """For `evaluate_private`: the accuracy over all records, and within each class, for one charge.

    :param predict: from the model and one record to the pair (true label, predicted label)
    :param labels: the classes. They are declared, as those in the records are private
    """

    name = "accuracy"

    def __init__(self, predict: Metric, labels: Sequence[Any]) -> None:
        self._predict = _require_function(predict)
        is_list = hasattr(labels, "__iter__") and not isinstance(labels, str)
        self._labels = [as_text(_as_plain(label)) for label in labels] if is_list else []
        self._numbers = {_as_class(label): number for number, label in enumerate(self._labels)}
        if len(self._numbers) < max(2, len(self._labels)):
            raise TrainingError("labels must be a list of two or more, which differ by more than their case.")
        self.size = 2 * len(self._labels)

    def vector_of(self, model: Any, record: dict[str, Any]) -> np.ndarray:
        """Count the record as wrong or as right, in its class. One with any other label adds nothing."""
        label, predicted = self._classes_of(model, record)
        counts = np.zeros((len(self._labels), 2))
        if label in self._numbers:
            counts[self._numbers[label], int(label == predicted)] = 1
        return counts.ravel()

    def try_on(self, model: Any, made_up: dict[str, Any]) -> list[str]:
        """Raise if the prediction is none of the labels, as when it is their index."""
        if self._classes_of(model, made_up)[1] not in self._numbers:
            raise ValueError("the predicted label is none of labels")
        return []

    def _classes_of(self, model: Any, record: dict[str, Any]) -> list[str]:
        return list(map(_as_class, _require_pair(self._predict(model, record), "true label, predicted label")))

    def summarise(self, sums: np.ndarray, deviation: float, records: int) -> dict[str, Any]:
        """Return the accuracy, and for each class its noisy count and its accuracy."""
        by_class, count_deviation = {}, deviation * math.sqrt(2)
        for label, (wrong, right) in zip(self._labels, sums.reshape(-1, 2).tolist(), strict=True):
            accuracy = error = None
            if (count := wrong + right) >= FEWEST_DEVIATIONS * count_deviation:
                accuracy = min(1.0, max(0.0, right / count))
                error = deviation * math.hypot(accuracy, 1 - accuracy) / count
            by_class[label] = {"accuracy": accuracy, "noise_std": error, "records": count}
        return _share_of(sums[1::2], deviation, records) | {
            "by_class": by_class,
            "warnings": _warn_of_uncounted(sums, deviation, records),
        }


class Auc(Measure):
    """For `evaluate_private`: the area under the ROC curve, and the accuracy at 0.5, for one charge.

    :param predict: from the model and one record to the pair (whether it is positive, predicted probability)
    :param bins: in how many bins the probabilities are counted. Two in one bin are a tie, and more bins add noise
    """

    name, size = "accuracy", 2 * CELLS

    def __init__(self, predict: Metric, bins: int = 20) -> None:
        require_number("bins", bins, 2, 1000, whole=True)
        self._predict, self._bins = _require_function(predict), int(bins)

    def vector_of(self, model: Any, record: dict[str, Any]) -> np.ndarray:
        """Count the record in a very fine histogram of its label, which has 0.5 in the middle."""
        label, probability = _require_pair(self._predict(model, record), "whether it is positive, probability")
        if label not in (0, 1):
            raise ValueError("its first result must be true or false")
        if not 0 <= probability <= 1:
            raise ValueError("its second result must be a probability from 0 to 1")
        place = 0.5 + np.arcsinh(special.logit(probability) / 2) / 6  # from 0 to 1, for logits from -20 to 20
        counts = np.zeros((2, CELLS))
        counts[int(label), int(np.clip(place * CELLS, 0, CELLS - 1))] = 1
        return counts.ravel()

    def release(self, exact: np.ndarray, add_noise: AddNoise, records: int) -> dict[str, Any]:
        """Spend a little on finding bins with about equal counts, and the rest on counting each label in them.

        Fixed bins would put most records into one or two, for a model whose probabilities lie close together.
        """
        cells = exact.reshape(2, CELLS)
        coarse, deviation = add_noise(cells.sum(0).reshape(COARSE_BINS, -1).sum(1), SHARE_FOR_BORDERS)
        below = np.append(0, (np.maximum(coarse - deviation, 0) + 1e-6).cumsum())
        quantiles = np.interp(
            np.arange(1, self._bins) / self._bins, below / below[-1], np.linspace(0, CELLS, len(below))
        )
        starts = sorted({0, CELLS // 2, *map(int, quantiles)} - {CELLS})
        counts, deviation = add_noise(np.add.reduceat(cells, starts, axis=1), 1 - SHARE_FOR_BORDERS)
        (negative, positive), middle = counts, starts.index(CELLS // 2)
        accuracy = _share_of(np.append(negative[:middle], positive[middle:]), deviation, records)
        return accuracy | self.summarise(counts, deviation, records)

    def summarise(self, sums: np.ndarray, deviation: float, records: int) -> dict[str, Any]:
        """Return the AUC. Noisy counts below zero are kept, as dropping them would bias it."""
        (negative, positive), warnings = sums, _warn_of_uncounted(sums, deviation, records)
        negatives, positives = negative.sum(), positive.sum()
        if min(negatives, positives) < FEWEST_DEVIATIONS * deviation * math.sqrt(len(positive)):
            return {"auc": None, "auc_noise_std": None, "warnings": [*warnings, NO_AUC]}
        negatives_below = (negative.cumsum() - negative / 2) / negatives
        positives_above = 1 - (positive.cumsum() - positive / 2) / positives
        auc = float(positive @ negatives_below / positives)
        slopes = np.append((negatives_below - auc) / positives, (positives_above - auc) / negatives)
        if positive @ negative / (positives * negatives) > MOST_TIED_SHARE:
            warnings.append("Many probabilities share one bin, so the AUC may be too close to 0.5.")
        error = deviation * float(np.linalg.norm(slopes))
        return {"auc": min(1.0, max(0.0, auc)), "auc_noise_std": error, "warnings": warnings}


def _warn_of_uncounted(counts: np.ndarray, deviation: float, records: int) -> list[str]:
    """Return a warning if the noisy counts fall clearly short of the number of records."""
    uncounted = records - float(counts.sum())
    if uncounted <= max(MOST_UNCOUNTED_SHARE * records, 4 * deviation * math.sqrt(counts.size)):
        return []
    return [
        f"About {min(1, uncounted / records):.0%} of the records are in no class, since predict failed or their label "
        "is another. They count as wrong in the mean, and in no other figure."
    ]


def _share_of(counts: np.ndarray, deviation: float, records: int) -> dict[str, Any]:
    return {"mean": float(counts.sum()) / records, "noise_std": deviation * math.sqrt(len(counts)) / records}


def _require_function(metric: Metric) -> Metric:
    if not callable(metric):
        raise TrainingError("The metric must be a function of the model and one record.")
    return metric


def _require_pair(pair: Any, meaning: str) -> tuple[Any, Any]:
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise ValueError(f"it must return a pair: {meaning}")
    first, second = (item.item() if hasattr(item, "item") else item for item in pair)
    return first, second


def _as_plain(value: Any) -> Any:
    """Return tensors and arrays, of any type and on any device, as numbers and lists."""
    if isinstance(value, tuple | list):
        return list(map(_as_plain, value))
    return value.tolist() if hasattr(value, "tolist") else value


def _as_class(label: object) -> str:
    """Return a label in a form in which true equals 1, as a model predicts the one where a column holds the other."""
    text = as_label(label)
    return {"true": "1", "false": "0"}.get(text, text)
