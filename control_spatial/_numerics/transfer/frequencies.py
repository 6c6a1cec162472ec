"""Frequencies that resolve a rational function with known poles.

In discrete time a frequency is ``tan(angle / 2)``, and poles pass through the same bilinear map.
"""

import numpy as np

from ..arrays.stacks import Array

# A sweep of so many points reaches this factor past the slowest and the fastest pole.
_SWEEP, _BEYOND = 300, 30
# This multiple of its end stands for an infinite frequency.
_ENDLESS = 1e4


def analogue_poles(A: Array, discrete: bool) -> Array:
    poles = np.linalg.eigvals(A).astype(complex)
    return (poles - 1) / (poles + 1) if discrete else poles


def points_at(frequencies: Array, discrete: bool) -> Array:
    return (1 + 1j * frequencies) / (1 - 1j * frequencies) if discrete else 1j * frequencies


def covering_frequencies(poles: Array, step: float) -> Array:
    """Return frequencies from zero up, between which these stable poles turn the phase by `step`.

    A function with these poles changes no faster than that phase does. A little is added for each
    decade, which covers the stretches between distant poles.
    """
    speeds = np.abs(poles)
    widths = np.abs(poles.real)
    near = poles.imag[:, None] + widths[:, None] * np.sinh(np.linspace(-12, 12, 49))
    sweep = np.geomspace(speeds.min() / _BEYOND, speeds.max() * _BEYOND, _SWEEP)
    fine = np.union1d(sweep, near[(near > sweep[0]) & (near < sweep[-1])])
    phase = np.arctan((fine[:, None] - poles.imag) / widths).sum(axis=1) + np.log(fine) / 2
    levels = np.linspace(phase[0], phase[-1], int(np.ptp(phase) / step) + 2)
    return np.concatenate([[0], np.interp(levels, phase, fine), [_ENDLESS * fine[-1]]])


def mirrored(frequencies: Array) -> Array:
    """Add the negative frequencies, which differ where a symbol is complex."""
    return np.append(-frequencies[:0:-1], frequencies)
