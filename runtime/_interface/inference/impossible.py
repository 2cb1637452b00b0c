"""Refuse a datum that no parameters can match, since the value would always be -inf."""

import contextlib
from collections.abc import Iterator

import numpy as np

from ..._problem.floats import Array
from .experiment import Experiment
from .study import Study

_FACTORS = (0.0, 1e-3, 0.1, 0.5, 2.0, 10.0, 1e3, -1.0)
_RANDOM_TRIALS = 16
_DECADES = 3


def refuse_impossible_data(experiment: Experiment) -> None:
    """Such a datum has a σ or a log-normal mean that is not positive, and that nothing moves."""
    data, guesses = experiment.data, dict(experiment.guesses())
    if not (data.is_log or experiment.sigma):
        return
    names, start = list(guesses), np.array(list(guesses.values()))
    first = _expected(Study([experiment], names), start)
    if first is None:
        return
    is_stuck = (first <= 0) & np.array([[data.is_log], [True]])
    if not is_stuck.any():
        return
    columns, rows = (x[is_stuck.any(axis=0)] for x in np.nonzero(~np.isnan(data.values.T)))
    suspects = np.full(data.values.shape, np.nan)
    suspects[rows, columns] = data.values[rows, columns]
    study = Study([experiment.with_data(data._replace(values=suspects))], names)
    first, is_stuck = (x[:, is_stuck.any(axis=0)] for x in (first, is_stuck))
    for trial in _trials(start):
        if (found := _expected(study, trial)) is not None:
            is_stuck &= (found == first) | np.isnan(found)
            if not is_stuck.any():
                return
    k = int(is_stuck.any(axis=0).argmax())
    row, column = rows[k], columns[k]
    place = f"data[{column}]" if experiment.is_flat else f"data[{row}, {column}]"
    cause = f"sigma is {first[1, k]:g} there"
    if is_stuck[0, k]:
        cause = f"log-normal noise needs a positive model, but the model is {first[0, k]:g} there"
    raise ValueError(
        f"{place} = {data.values[row, column]:g} at t = {data.times[column]:g} can never be "
        f"matched: {cause}, whatever the parameters. Leave it out by making it NaN, or give the "
        "model a baseline"
    )


def _expected(study: Study, vector: Array) -> Array | None:
    """The value and the σ of each datum. An error is left for the user's own calls to raise."""
    with contextlib.suppress(Exception), np.errstate(all="ignore"):
        (density,) = study.densities(vector[None], with_slopes=False)
        return np.array([density.expected.jets[0, -1, :, 0], density.expected.sigma[:, 0]])
    return None


def _trials(start: Array) -> Iterator[Array]:
    """Far-off vectors: with all parameters changed at once, and then with each alone."""
    sizes, rng = np.where(start, start, 1), np.random.default_rng(0)
    yield from (factor * sizes for factor in _FACTORS)
    for _ in range(_RANDOM_TRIALS):
        yield sizes * 10 ** rng.uniform(-_DECADES, _DECADES, len(start))
    for is_changed in np.eye(len(start), dtype=bool):
        yield from (np.where(is_changed, factor * sizes, start) for factor in _FACTORS)
