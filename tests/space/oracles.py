"""Brute force for periodic shapes: try every image of every point. It shares no code with the product."""

import itertools

import numpy as np

KINDS = ("sphere", "shell", "box", "cylinder", "cone")


def images(positions, box_size, reach):
    shifts = box_size * np.array(list(itertools.product(range(-reach, reach + 1), repeat=3)))
    return np.mod(positions, box_size, dtype=np.float64)[:, None] + shifts


def distances(positions, centre, box_size):
    return np.linalg.norm(images(positions, box_size, 1) - np.mod(centre, box_size), axis=2).min(axis=1)


def inside(kind, parameters, positions, box_size):
    """Say which positions lie in a shape, which must stay within three box sides of the box."""
    first, second = np.array(parameters[:3]), np.array(parameters[3:6])
    if kind in ("sphere", "shell"):
        distance = distances(positions, first, box_size)
        return (distance <= parameters[-1]) & (distance >= (parameters[3] if kind == "shell" else 0))
    if kind == "box":
        copies = np.mod(positions, box_size, dtype=np.float64)[:, None] + box_size * np.arange(-3, 4)[:, None]
        return ((copies >= first) & (copies < second)).any(axis=1).all(axis=1)
    offsets = images(positions, box_size, 3) - first
    axis = second - first if kind == "cylinder" else second
    along = offsets @ axis / np.linalg.norm(axis)
    squares = np.einsum("ijk,ijk->ij", offsets, offsets)
    if kind == "cylinder":
        holds = (along >= 0) & (along <= np.linalg.norm(axis)) & (squares - along**2 <= parameters[6] ** 2)
    else:
        holds = (squares <= parameters[7] ** 2) & (along >= np.sqrt(squares) * np.cos(np.radians(parameters[6])))
    return holds.any(axis=1)


def random_shape(kind, rng, box_size):
    """Return the parameters of a shape of any size up to beyond the box, most often at a face, edge or corner."""
    size = box_size * 10 ** rng.uniform(-1.5, 0.05)
    origin = box_size * np.where(rng.random(3) < 0.6, rng.choice([0, 1], 3) + rng.normal(0, 0.02, 3), rng.random(3))
    direction = rng.normal(size=3) * np.where(rng.random(3) < 0.3, 0, 1) + [0, 0, 1e-3]
    direction /= np.linalg.norm(direction)
    rest = {
        "sphere": [size * 0.8],
        "shell": [size * 0.7 * rng.random(), size * 0.7],
        "box": origin + size * rng.uniform(0.3, 1.5, 3),
        "cylinder": [*(origin + 2 * size * direction), size * rng.uniform(0.05, 0.4)],
        "cone": [*direction * 7, rng.choice([5, 20, 45, 90, 130, 180]), 1.5 * size],
    }[kind]
    return [float(each) for each in (*origin, *rest)]


def scattered(rng, count, box_size):
    """Return float32 positions that crowd the faces, with some on the edges of cells and some outside the box."""
    positions = np.where(rng.random((count, 3)) < 0.5, rng.normal(0, 0.04, (count, 3)) % 1, rng.random((count, 3)))
    positions[: count // 10] = np.round(positions[: count // 10] * 1024) / 1024
    positions[-count // 20 :] += rng.integers(-2, 3, (count // 20, 3))
    return (positions * box_size).astype(np.float32)
