"""A coherent path as a blend of the noise-free path u and a far more accurate one, v.

With the error written as a shift in time and a rest, v(s - τ) = u(s) + w(s), path z is

    y(s - z τ) = u(s) + z w(s)

Whatever τ is, that is u at z = 0 and v at z = 1, and to first order u + z (v - u). Where v meets a
sharp front earlier or later than u, τ gives every path one front of the same shape.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._problem.floats import TINY, Array
from .interpolant import Interpolant

_LINEAR = 0.01  # of a component's local size: a gap within this needs no shift
_MOST_SHIFTS = 30  # in one stretch of nodes that need any


class Alignment(NamedTuple):
    """``shift`` is τ and ``gap`` is w, at the nodes of u. w is NaN where v has ended."""

    u: Interpolant
    v: Interpolant
    shift: Array
    gap: Array
    # With resets: for each node of u, the first and last node of v that lie between the same two.
    pieces: Array | None = None

    def path(self, z: float) -> "Blend":
        u = self.u
        return Blend(self._times(z), u.y + z * self.gap, u.f, u.terms, u.earlier, u.from_y, self, z)

    def _times(self, z: float) -> Array:
        """Of the nodes. Two resets that nearly coincide keep their order."""
        t = self.u.t - z * self.shift
        return np.asarray((np.maximum if t[-1] >= t[0] else np.minimum).accumulate(t))

    def paths_at(self, z: Array, times: Array) -> Array:
        """The paths of many z, as (times, size, paths)."""
        u, sign = self.u, 1 if self.u.t[-1] >= self.u.t[0] else -1
        s = sign * np.array([np.interp(sign * times, sign * self._times(x), sign * u.t) for x in z])
        after, theta = u.steps_at(s.ravel())
        values = self.inside(after, theta, z.repeat(len(times))[:, None, None])
        return values.reshape(len(z), len(times), -1).transpose(1, 2, 0)

    def inside(self, after: Array, theta: Array, z: Array | float) -> Array:
        """At the fractions theta of the steps of u that end at the nodes ``after``."""
        t, own = self.u.t - self.shift, self.u.inside(after, theta)
        other = self.v_at((1 - theta) * t[after - 1] + theta * t[after], after)
        return np.asarray(own + z * (other - own))

    def v_at(self, times: Array, nodes: Array) -> Array:
        """v, on the same side of each reset as those nodes of u."""
        if self.pieces is None:
            return self.v.within(times)
        first, last = self.pieces[:, nodes]
        after = np.clip(self.v.steps_at(times)[0], np.minimum(first + 1, last), last)
        theta = np.where(first == last, 1.0, self.v.fractions(after, times))
        is_beyond = (times - self.v.t[-1]) * (self.v.t[-1] - self.v.t[0]) > 1e-14 * times**2
        return np.where(is_beyond[:, None, None], np.nan, self.v.inside(after, theta.clip(0, 1)))


@dataclass(frozen=True)
class Blend(Interpolant):
    alignment: Alignment
    z: float

    def inside(self, after: Array, theta: Array) -> Array:
        return self.alignment.inside(after, theta, self.z)


def aligned(u: Interpolant, v: Interpolant, negligible: Array, largest_z: float) -> Alignment:
    """Differences well below ``negligible``, which has one entry a component, need no shift."""
    gap = v.within(u.t) - u.y
    size = np.abs(u.y)
    size[1:], size[:-1] = np.fmax(size[1:], size[:-1]), np.fmax(size[:-1], size[1:])
    size += negligible + TINY
    with np.errstate(all="ignore"):
        is_far = (np.abs(gap) > _LINEAR * size).any(axis=(1, 2))
        if not is_far.any():
            return Alignment(u, v, np.zeros(len(u.t)), gap)
        shift = _eased(u.t, _shifts(u, v, size, is_far), 0.45 / largest_z)
    moved = np.flatnonzero(shift)
    gap[moved] = v.within(u.t[moved] - shift[moved]) - u.y[moved]
    return Alignment(u, v, shift, gap)


def aligned_at_resets(u: Interpolant, v: Interpolant, u_times: Array, v_times: Array) -> Alignment:
    """Those are the times of the resets at events. The shift runs straight from one to the next.

    It is 0 at the ends, and at any other time where both paths restart.
    """
    sign = 1 if u.t[-1] >= u.t[0] else -1
    own, other = sign * u.t, sign * v.t
    shared = np.intersect1d(own[u.earlier == 0], other[v.earlier == 0])
    knots, places = np.unique([*sign * u_times, *shared, own[-1]], return_index=True)
    matches = np.maximum.accumulate(np.array([*sign * v_times, *shared, own[-1]])[places])
    near = np.minimum(other.searchsorted(matches - 4 * np.spacing(np.abs(matches))), len(other) - 1)
    is_node = np.abs(other[near] - matches) <= 4 * np.spacing(np.abs(matches))
    matches = np.where(is_node, other[near], matches)

    # A step belongs to the piece that it ends in, and a restart to the one that it begins.
    starts = np.maximum(other.searchsorted(matches, "right") - 1, 0)
    ends = np.minimum(other.searchsorted(matches), len(other) - 1)
    piece = np.where(u.earlier == 0, knots.searchsorted(own, "right"), knots.searchsorted(own))
    piece[0] = 0
    pieces = np.array([np.append(0, starts)[piece], np.append(ends, starts[-1])[piece]])
    pieces[1] = pieces.max(axis=0)
    shift = sign * np.interp(own, knots, knots - matches)
    found = Alignment(u, v, shift, u.y, pieces)
    return found._replace(gap=found.v_at(u.t - shift, np.arange(len(own))) - u.y)


def _shifts(u: Interpolant, v: Interpolant, size: Array, is_far: Array) -> Array:
    """In each stretch of far nodes, a shift is kept until it fails, and then fitted anew."""

    def gaps(nodes: Array, shifts: Array) -> Array:
        return np.asarray((v.within(u.t[nodes] - shifts) - u.y[nodes]) / size[nodes])[..., 0]

    shift, stretch, waiting = np.zeros(len(u.t)), np.cumsum(~is_far), np.flatnonzero(is_far)
    for _ in range(_MOST_SHIFTS):
        if not len(waiting):
            break
        _, firsts, which = np.unique(stretch[waiting], return_index=True, return_inverse=True)
        nodes = waiting[firsts]
        slope, fitted = (u.f[nodes] / size[nodes])[..., 0], shift[nodes]
        before = gap = gaps(nodes, fitted)
        for _ in range(3):  # Gauss-Newton
            fitted = fitted + np.nan_to_num((gap * slope).sum(1) / (slope * slope).sum(1))
            gap = gaps(nodes, fitted)
        is_better = np.abs(gap).max(axis=1) < 0.5 * np.abs(before).max(axis=1)
        shift[waiting] = np.where(is_better, fitted, shift[nodes])[which]

        # What no shift mends does not count against this one.
        allowed = _LINEAR + 2 * np.abs(np.where(is_better[:, None], gap, before)).max(axis=1)
        fails = np.abs(gaps(waiting, shift[waiting])).max(axis=1) > allowed[which]
        failures = np.cumsum(fails)
        waiting = waiting[failures > failures[firsts][which]]
    return shift


def _eased(t: Array, shift: Array, slope: float) -> Array:
    """The shifts with ramps of that slope, down to 0 at both ends, so that no path turns back."""
    ramp = slope * np.abs(t - t[0])

    def envelope(values: Array) -> Array:
        ahead = np.maximum.accumulate((values - ramp)[::-1])[::-1] + ramp
        widened = np.maximum(np.maximum.accumulate(values + ramp) - ramp, ahead)
        return np.asarray(np.clip(widened, 0, np.minimum(ramp, ramp[-1] - ramp)))

    return np.asarray(envelope(shift) - envelope(-shift))
