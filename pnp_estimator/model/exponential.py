"""The matrix exponential and its integral in long integers, with a proven error.

Scaling and squaring in floats loses a factor of about ``|A T|`` in accuracy, which a stiff model
shows as false alarms. Here the same algorithm runs in fixed point, with as many bits as it takes.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pnp_estimator.errors import InputError
from pnp_estimator.model.arrays import LARGEST, Array

LEAST_DOUBLINGS = 10
_MOST_DOUBLINGS = 128
_GOOD_BITS = 96  # What must be left of the precision at the end.

Integers = NDArray[Any]


@dataclass(frozen=True, eq=False)
class _Ball:
    """A matrix in units of ``2**-bits``, within `radius` of the true one in the infinity norm."""

    middle: Integers
    radius: int
    bits: int

    @property
    def norm(self) -> int:
        return int(np.abs(self.middle).sum(axis=1).max())

    def __add__(self, other: _Ball) -> _Ball:
        return _Ball(self.middle + other.middle, self.radius + other.radius, self.bits)

    def __truediv__(self, divisor: int) -> _Ball:
        radius = self.radius // divisor + 1 + self.middle.shape[1]
        return _Ball(self.middle // divisor, radius, self.bits)

    def __matmul__(self, other: _Ball) -> _Ball:
        spread = self.norm * other.radius + self.radius * (other.norm + other.radius)
        radius = (spread >> self.bits) + 1 + other.middle.shape[1]
        return _Ball(self.middle.dot(other.middle) >> self.bits, radius, self.bits)


class Exponential:
    """``exp(A t)`` and ``G(t)``, its integral from 0, for t = T, T/2, T/4 and so on.

    A is the exact sum of `terms`. `scale` gives the size of each state, so that the accuracy does
    not depend on units. Raises InputError if the results do not fit a float.
    """

    def __init__(self, terms: Sequence[Array], T: float, scale: Array) -> None:
        self.T, self._rows = T, np.frexp(scale)[1].astype(object)[:, None]
        self._units = self._rows - self._rows.T
        AT = sum(_exact(term) for term in terms) * Fraction(T) * _power_of_two(-self._units)
        norm = math.ceil(np.abs(AT).sum(axis=1).max())
        self.doublings = max(norm.bit_length() + 2, LEAST_DOUBLINGS)
        if self.doublings > _MOST_DOUBLINGS:
            raise InputError("is too fast for this sample_time; leave out the fastest modes")
        bits = _GOOD_BITS + 12 + 2 * self.doublings
        while not self._square_up(AT, bits):
            bits *= 2

    def _square_up(self, AT: Integers, bits: int) -> bool:
        """Keep ``(exp(A t), G(t) / t)`` for each t, and say whether `bits` were enough."""
        X = _ball(AT / (1 << self.doublings), bits)
        one = _ball(np.eye(len(AT), dtype=int).astype(object), bits)
        # G(t) / t is the sum of X^k / (k + 1)!. As |X| <= 1/4, the tail is below the last term.
        mean, term, k = one, one, 1
        while term.norm > 4 * term.radius:
            k += 1
            term = X @ term / k
            mean = mean + term
        mean = _Ball(mean.middle, mean.radius + term.norm + term.radius, bits)
        power = one + X @ mean
        self._levels = [(power, mean)]
        for _ in range(self.doublings):
            power, mean = power @ power, (mean + power @ mean) / 2
            if max(power.radius, mean.radius) << _GOOD_BITS > max(power.norm, 1 << bits):
                return False
            if power.norm >> bits > LARGEST:
                raise InputError("grows beyond all measure within one sample")
            self._levels.append((power, mean))
        return True

    def at(self, halvings: int) -> tuple[Array, Array]:
        """Return ``exp(A t)`` and ``G(t)`` for ``t = T / 2**halvings``, up to `doublings`."""
        power, mean = (_floats(ball, self._units)[0] for ball in self._levels[-1 - halvings])
        return power, mean * math.ldexp(self.T, -halvings)

    def transition(self) -> tuple[Array, Array]:
        """Return ``exp(A T)``, and a bound on the error of each entry."""
        return _floats(self._levels[-1][0], self._units)

    def held(self, B: Array) -> tuple[Array, Array]:
        """Return ``G(T) B``, and a bound on the error of each entry."""
        result, error, used = np.zeros(B.shape), np.zeros(B.shape), B.any(axis=0)
        if used.any():
            mean = self._levels[-1][1]
            BT = _exact(B[:, used]) * Fraction(self.T) * _power_of_two(-self._rows)
            sizes = np.abs(BT).max(axis=0)
            columns = np.array(
                [[s.numerator.bit_length() - s.denominator.bit_length() for s in sizes]]
            )
            product = mean @ _ball(BT * _power_of_two(-columns), mean.bits)
            result[:, used], error[:, used] = _floats(product, self._rows + columns)
        return result, error


_exact = np.frompyfunc(Fraction, 1, 1)
_power_of_two = np.frompyfunc(lambda exponent: Fraction(2) ** int(exponent), 1, 1)


def _ball(exact: Integers, bits: int) -> _Ball:
    return _Ball(exact * (1 << bits) // 1, exact.shape[1], bits)


def _floats(ball: _Ball, exponents: Integers) -> tuple[Array, Array]:
    """Return ``ball * 2**exponents`` rounded to floats, and a bound on each entry's error."""
    one, shifts = 1 << ball.bits, exponents.astype(int)
    with np.errstate(over="ignore"):
        values = np.ldexp((ball.middle / one).astype(float), shifts)
        radius = np.ldexp(max(2 * ball.radius / one, 2.0**-200), shifts)
    if not (np.abs(values) < LARGEST).all():
        raise InputError("grows beyond all measure within one sample")
    return values, np.spacing(np.abs(values)) + radius
