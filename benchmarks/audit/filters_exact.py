"""The exact filter on a grid, for one state with noise, and for pairs of a position and a noisy rate.

It shares nothing with itokit. Its own error falls with the square of the cells' width.
"""

import numpy as np
from scipy import fft
from scipy.linalg import expm


def transition(grid, drift, noise, gap):
    """Return the matrix that takes the cells' masses over a gap, by the Fokker-Planck equation.

    The flux between two cells is Scharfetter and Gummel's, which stays positive however steep the drift is.
    """
    width = grid[1] - grid[0]
    faces = (grid[1:] + grid[:-1]) / 2
    spread = np.broadcast_to(noise(grid) ** 2 / 2, grid.shape)
    peclet = np.clip(2 * drift(faces) * width / noise(faces) ** 2, -50, 50) + 1e-12
    upward = spread[:-1] / width**2 * -peclet / np.expm1(-peclet)
    downward = spread[1:] / width**2 * peclet / np.expm1(peclet)
    generator = np.diag(upward, -1) + np.diag(downward, 1)
    return np.maximum(expm(gap * (generator - np.diag(generator.sum(axis=0)))), 0)


def independent(matrices):
    """Return the prediction of states that move on their own. The readings still make them depend on each other."""

    def predict(mass):
        for axis, matrix in enumerate(matrices):
            mass = np.moveaxis(np.tensordot(matrix, mass, (1, axis)), 0, axis)
        return mass

    return predict


def oscillator(positions, rates, force, damping, noise, gap, steps):
    """Return the prediction of dx = v dt, dv = (force(x) - damping v) dt + noise dW, by Strang's splitting.

    Each part is exact: two shears, which are shifts of phase, and the rate's Ornstein-Uhlenbeck process.
    """
    h = gap / steps
    along_x, along_v = (2 * np.pi * fft.rfftfreq(len(grid), grid[1] - grid[0]) for grid in (positions, rates))
    glide = np.exp(-0.5j * h * along_x[:, None] * rates)
    kick = np.exp(-0.5j * h * force(positions)[:, None] * along_v)
    variance = noise**2 * -np.expm1(-2 * damping * h) / (2 * damping)
    # From the masses along v to the spectrum of what they become.
    relax = np.exp(-1j * np.exp(-damping * h) * rates[:, None] * along_v + 1j * rates[0] * along_v)
    relax = fft.irfft(relax * np.exp(-variance * along_v**2 / 2), len(rates), axis=1)

    def sheared(mass, phases, axis):
        return fft.irfft(fft.rfft(mass, axis=axis) * phases, mass.shape[axis], axis=axis)

    def predict(mass):
        for _ in range(steps):
            mass = sheared(sheared(mass, glide, 0), kick, 1) @ relax
            mass = sheared(sheared(mass, kick, 1), glide, 0)
        return np.maximum(mass, 0)

    return predict


def grid_filter(grids, predict, mean, sd, sensors, generator, rows, readings=None):
    """Return the (row, sensor) readings, and the filter's (row, state) means, sd and sd without the furthest 1%.

    Each sensor is a function of the states and the sd of its error. Unless the readings are given, each row's are
    drawn from their exact prediction, which gives them the law of a simulated plant's.
    """
    states = np.meshgrid(*grids, indexing="ij", sparse=True)
    mass = np.exp(-sum(((x - centre) / width) ** 2 for x, centre, width in zip(states, mean, sd)) / 2)
    values = np.array([np.broadcast_to(value(states), mass.shape).ravel() for value, _ in sensors])
    errors = np.array([error for _, error in sensors])
    drawn, moments = [], []
    for row in range(rows):
        mass = predict(mass) if row else mass
        if readings is None:
            cell = generator.choice(mass.size, p=mass.ravel() / mass.sum())
            drawn.append(generator.normal(values[:, cell], errors))
        else:
            drawn.append(readings[row])
        misses = (((drawn[-1][:, None] - values) / errors[:, None]) ** 2).sum(axis=0)
        mass = mass * np.exp((misses.min() - misses) / 2).reshape(mass.shape)
        mass /= mass.sum()
        margins = [np.moveaxis(mass, axis, 0).reshape(len(grid), -1).sum(axis=1) for axis, grid in enumerate(grids)]
        moments.append(list(map(moments_of, margins, grids)))
    return np.array(drawn), np.moveaxis(moments, -1, 0)


def moments_of(mass, grid):
    squares = (grid - mass @ grid) ** 2
    order = np.argsort(-squares)
    inner = np.clip(np.cumsum(mass[order]) - 0.01, 0, mass[order])
    return mass @ grid, np.sqrt(mass @ squares), np.sqrt(inner @ squares[order])
