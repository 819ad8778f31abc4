"""Benchmark plants: from a user's directory, seeded random ones, and a servo."""

import json
from pathlib import Path

import control as ct
import numpy as np


def load_plants(directory: Path) -> dict[str, ct.StateSpace]:
    """Load continuous-time plants from JSON files with the keys A, B and C."""
    plants = {}
    for path in sorted(directory.glob("*.json")):
        try:
            data = json.loads(path.read_text())
            plants[path.stem] = ct.ss(*(np.array(data[key], float) for key in "ABC"), 0)
        except (KeyError, TypeError, ValueError) as error:
            raise SystemExit(f"{path} must contain matching matrices A, B and C: {error!r}") from None
    if not plants:
        raise SystemExit(f"{directory} contains no .json files; pass a directory of plants, or omit it")
    return plants


def make_random_plant(generator: np.random.Generator, n: int, m: int, p: int) -> ct.StateSpace:
    """Return a dense plant with a few unstable modes."""
    A = generator.standard_normal((n, n)) / n**0.5
    A -= np.sort(np.linalg.eigvals(A).real)[-min(n, 3)] * np.eye(n) + 0.01 * np.eye(n)
    return ct.ss(A, generator.standard_normal((n, m)), generator.standard_normal((p, n)), 0)


def generate_plants(plant_count: int = 60) -> dict[str, ct.StateSpace]:
    generator, plants = np.random.default_rng(0), {}
    for index in range(plant_count):
        n, m = int(generator.integers(4, 21)), int(generator.integers(1, 4))
        plants[f"random{index}"] = make_random_plant(
            generator, n, m, min(n, m + int(generator.integers(0, 5)))
        )
    return plants


# This is the README's motor, with the states angle, speed and current.
SERVO = ct.ss([[0, 1, 0], [0, -0.5, 20], [0, -2, -50]], [[0], [0], [100]], np.eye(3), 0)
