"""Exact moments, from the Fokker-Planck equation or from Boltzmann's law. Nothing is from itokit."""

import numpy as np
from scipy import sparse, special
from scipy.sparse.linalg import splu

CELLS = 6000
STEPS = 150  # between two outputs


def generator(drift, noise, x):
    """Return the matrix that moves probability between the cells about x, by Scharfetter and Gummel's fluxes."""
    width = x[1] - x[0]
    inside = x[:-1, None] + width * (np.arange(8) + 0.5) / 8
    rise = width * np.mean(2 * drift(inside) / noise(inside) ** 2, axis=1)
    diffusivity = noise(x) ** 2 / 2 / width**2 + 0 * x
    up = diffusivity[:-1] / special.exprel(np.minimum(-rise, 700))
    down = diffusivity[1:] / special.exprel(np.minimum(rise, 700))
    return sparse.diags([up, -np.append(up, 0) - np.append(0, down), down], [-1, 0, 1], format="csc")


def evolve(matrix, start, times, steps=STEPS):
    """Solve y' = matrix y by implicit Euler steps of two lengths, and extrapolate. The times are evenly spaced."""
    results = []
    for count in (steps, 2 * steps):
        solve = splu(sparse.identity(len(start), format="csc") - matrix * (times[1] - times[0]) / count).solve
        values = [start]
        for _ in times[1:]:
            value = values[-1]
            for _ in range(count):
                value = solve(value)
            values.append(value)
        results.append(np.array(values))
    return 2 * results[1] - results[0]


def histogram(samples, x):
    """Share each sample between the two cells beside it."""
    place = (np.clip(samples, x[0], x[-2]) - x[0]) / (x[1] - x[0])
    left = place.astype(int)
    return (np.bincount(left, 1 - place + left, len(x)) + np.bincount(left + 1, place - left, len(x))) / len(samples)


def centres(low, high, cells=CELLS):
    return low + (high - low) * (np.arange(cells) + 0.5) / cells


def scalar_moments(drift, noise, starts, times, x):
    """Return the mean and the variance at each time. The ends of the grid reflect."""
    density = evolve(generator(drift, noise, x), histogram(starts, x), times)
    mean = density @ x
    return mean, density @ x**2 - mean**2


def lagged_moments(drift, noise, read, rate, starts, times, x):
    """Return the (time, state) means and variances of x, and of y with y' = read(x) - rate y from 0.

    The unknowns are the expectations of 1, y and y^2 within each cell of x.
    """
    move = generator(drift, noise, x)
    source = sparse.diags(read(x))
    decay = rate * sparse.identity(len(x))
    matrix = sparse.bmat(
        [[move, None, None], [source, move - decay, None], [None, 2 * source, move - 2 * decay]], "csc"
    )
    start = np.concatenate([histogram(starts, x), np.zeros(2 * len(x))])
    density, first, second = np.split(evolve(matrix, start, times), 3, axis=1)
    mean = np.column_stack([density @ x, first.sum(axis=1)])
    return mean, np.column_stack([density @ x**2, second.sum(axis=1)]) - mean**2


def boltzmann(energy, axes, count, rng):
    """Return samples of the density exp(-energy) on a grid, with its means and variances."""
    points = np.stack(np.meshgrid(*axes, indexing="ij")).reshape(len(axes), -1)
    weights = np.exp(energy(*points).min() - energy(*points))
    weights /= weights.sum()
    chosen = np.searchsorted(np.cumsum(weights), (rng.permutation(count) + 0.5) / count)
    jitter = rng.uniform(-0.5, 0.5, (count, len(axes))) * [axis[1] - axis[0] for axis in axes]
    mean = points @ weights
    return points.T[chosen] + jitter, mean, points**2 @ weights - mean**2
