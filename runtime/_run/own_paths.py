"""A path that has left the noise-free path's adaptive grid, and goes on with steps of its own."""

import numpy as np

from .._engines.engine import Engine
from .._problem.floats import Array
from .._problem.problem import Problem
from .adaptive_path import AdaptivePath
from .chunks import NoiseFree
from .events import Observer
from .followers import Departure
from .progress import ChunkSize


class OwnPath:
    def __init__(
        self, problem: Problem, engine: Engine, noise_free: NoiseFree, departure: Departure
    ) -> None:
        nodes, times = noise_free.node_times(), noise_free.output_times
        sign, self._lane = problem.times.direction, departure.lane
        self.start, stop = float(nodes[departure.node]), noise_free.stopped_at
        needed = float(nodes[-1]) if stop is None else stop
        self._rows = slice(
            *np.searchsorted(sign * times, [sign * self.start, sign * nodes[-1]], "right")
        )
        rest = problem.from_node(self.start, departure.y, times[self._rows], float(nodes[-1]))

        path, size = (
            AdaptivePath(rest, engine, departure),
            ChunkSize(10 * engine.step_seconds, 2, 2**20),
        )

        def has_arrived() -> bool:
            return path.count > 0 and bool((path.t[path.count - 1] - needed) * sign >= 0)

        while not path.is_over:
            try:
                # A Python function may be undefined past a terminal event.
                path.extend(1 if stop is not None and engine.calls_python else size.next())
            except Exception:
                if not has_arrived():
                    raise
                break
        self.has_failed, self._values = not has_arrived(), path.outputs[..., 0]
        self.curve = path.curve(0) if problem.options.needs_nodes else None

    def write(self, out: Array, observer: Observer | None) -> None:
        """Put the path in place of what its lane has had since it left."""
        rows = out[self._rows, :, self._lane]
        rows[: len(self._values)], rows[len(self._values) :] = self._values, np.nan
        if observer is not None and self.curve is not None:
            observer.replace(self._lane, self.curve)
