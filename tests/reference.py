"""The slow, obvious versions: dense matrices, one pixel at a time."""

import numpy as np


def covariance(groups, rate, noise):
    """Covariance of the differences of averaged reads, with a photon rate for each difference."""
    times = np.concatenate(groups)
    group = np.repeat(np.arange(len(groups)), [len(one) for one in groups])
    # Between groups the light is that difference's; inside one, the mean of the two that meet.
    padded = np.concatenate([rate[:1], rate, rate[-1:]])
    inside = (padded[group[1:]] + padded[group[1:] + 1]) / 2
    light = np.where(group[1:] == group[:-1], inside, padded[group[1:]])
    photons = np.append(0, np.cumsum(light * np.diff(times)))
    single = np.minimum.outer(photons, photons) + noise**2 * np.eye(len(times))
    average = (group == np.arange(len(groups))[:, None]) / np.bincount(group)[:, None]
    difference = np.diff(average, axis=0)
    return difference @ single @ difference.T


def durations(groups):
    return np.diff([np.mean(group) for group in groups])


def least_squares(d, basis, v):
    """Return coefficients, their covariance, chi-squared and dof over the finite ``d``."""
    use = np.isfinite(d)
    x, w = basis[use], np.linalg.inv(v[np.ix_(use, use)])
    inverse = np.linalg.inv(x.T @ w @ x)
    c = inverse @ x.T @ w @ d[use]
    residual = d[use] - x @ c
    return c, inverse, residual @ w @ residual, use.sum() - x.shape[1]


def fit(d, groups, b, noise, dark=0.0, extra=0.0):
    """Fit one pixel with one curve, in two passes: flux, error, chi-squared, dof."""
    light, use = b * durations(groups), np.isfinite(d)
    flux = d[use].sum() / light[use].sum()
    for _ in range(2):
        v = covariance(groups, np.maximum(flux * b, 0) + dark, noise) + flux**2 * extra
        (flux,), inverse, chi2, dof = least_squares(d, light[:, None], v)
    return flux, np.sqrt(inverse[0, 0]), chi2, dof


def one_model(d, groups, curves, noise, dark, terms=(), local=0.0, time_cost=0.0, equal=False):
    """Fit one pixel by the equations of the manual's page on the method, with its symbols.

    ``curves`` are the mean, two contrasts and the source's. A term is a scale, modes, a white
    part and a mean. Returns the rate, error, chi-squared, dof and lag, and each difference's drop.
    """
    dt, use = durations(groups), np.isfinite(d)
    m, *contrasts, source = curves * dt
    middles = np.array([np.mean(group) for group in groups])[1:] - dt / 2
    z = source * (middles - source @ middles / source.sum())
    u, both, data = np.ones(len(d)) / m.sum(), np.ix_(use, use), np.nan_to_num(d)
    dimmed = max(dt[use].sum() / m[use].sum() * m.sum() / dt.sum(), 1)
    learned = sum((dimmed * s) ** 2 * modes.T @ modes for s, modes, _, _ in terms)
    W = np.diag(sum((dimmed * s * white) ** 2 for s, _, white, _ in terms) + local + 0 * dt)
    W += max(1 - m[use].sum() / m.sum(), 0) ** 2 * np.diag(np.diag(learned + 0 * W))

    f = data.sum() / m[use].sum()
    largest = 2 * abs(f) + noise / m[use].mean()
    light, data = f * m, data - use * sum(dimmed * s * mean for s, _, _, mean in terms)
    for _ in range(1 if equal else 2):
        N = covariance(groups, np.maximum(light, 0) / dt + dark, noise)
        shares = min(abs(f), largest) ** 2 * sum(np.outer(c, c) for c in contrasts)
        K, wide = shares + learned, 1e7 * (W + np.diag(np.diag(N))) if equal else 4 * W
        inverse = np.zeros(N.shape)
        inverse[both] = np.linalg.inv((N + 36 * K + wide)[both])
        best = inverse @ m / (m @ inverse @ m)
        M = inverse - np.outer(best, inverse @ m)
        w = best + M @ wide @ u
        f = w @ data
        light = f * m + 36 * shares @ M @ data

    minimum = w @ (N + 36 * K) @ w + (w - u) @ wide @ (w - u)
    lag, precision, allowed = w @ z, z @ M @ z, ((1 + time_cost) ** 2 - 1) * minimum
    if use.sum() > 1 and time_cost and not equal:
        precision += (0.003 * dt.sum()) ** 2 / allowed
        w = w - min(1, allowed * precision / lag**2) * lag / precision * M @ z
    chi2, dof = data @ M @ (N + wide) @ M @ data, np.trace(M @ (N + wide))
    drops = np.divide((M @ data) ** 2, np.diag(M), out=0 * dt, where=np.diag(M) > 0)
    return w @ data, np.sqrt(w @ (N + K) @ w + (w - u) @ W @ (w - u)), chi2, dof, w @ z, drops


def equal_weights(reads, groups, noise):
    """Fit a straight line to the reads; return its slope and that slope's true error."""
    t = np.array([np.mean(group) for group in groups])
    weights = (t - t.mean()) / np.sum((t - t.mean()) ** 2)
    slope, on_differences = weights @ reads, -np.cumsum(weights)[:-1]
    v = covariance(groups, np.full(len(t) - 1, max(slope, 0)), noise)
    return slope, np.sqrt(on_differences @ v @ on_differences)


def joint_fit(d, groups, noise, held):
    """The paper's fit, with its whole square matrix; return b and its covariance."""
    count, pixels = d.shape
    dt, free = durations(groups), np.arange(count) != held
    b, f = np.ones(count), np.nanmean(d / dt[:, None], axis=0)
    for _ in range(25):
        normal, right = np.zeros((count - 1 + pixels,) * 2), np.zeros(count - 1 + pixels)
        for p in range(pixels):
            use = np.isfinite(d[:, p])
            jacobian = np.hstack(
                [np.diag(f[p] * dt)[:, free], np.outer(b * dt, np.eye(pixels)[p])]
            )[use]
            w = np.linalg.inv(
                covariance(groups, np.maximum(f[p] * b, 0), noise[p])[np.ix_(use, use)]
            )
            normal += jacobian.T @ w @ jacobian
            right += jacobian.T @ w @ (d[:, p] - f[p] * b * dt)[use]
        step = np.linalg.solve(normal, right)
        b[free] += step[: count - 1]
        f += step[count - 1 :]
    full = np.zeros((count, count))
    full[np.ix_(free, free)] = np.linalg.inv(normal)[: count - 1, : count - 1]
    return b, full


def extract(column, error, centers, sigma):
    """Fit all fibers to one column, where NaN is masked; return fluxes and errors."""
    rows, use = np.arange(-50, len(column) + 50), np.isfinite(column)
    profiles = np.exp(-0.5 * ((rows[:, None] - centers) / sigma) ** 2)
    design = (profiles / profiles.sum(axis=0))[50:-50][use] / error[use, None]
    inverse = np.linalg.inv(design.T @ design)
    return inverse @ design.T @ (column / error)[use], np.sqrt(np.diag(inverse))


def random_groups(rng, count, kind):
    """Times of ``count`` reads that are even, uneven, or averaged groups."""
    sizes = rng.integers(1, 4, count) if kind == "grouped" else np.ones(count, int)
    steps = np.full(sizes.sum(), 2.5) if kind == "even" else rng.uniform(0.5, 4, sizes.sum())
    return np.split(np.cumsum(steps), np.cumsum(sizes)[:-1])
