"""Random streams from explicit seeds."""

import numpy as np

from firmlab.options import count

Seed = int | np.random.SeedSequence


def generator(seed: Seed, *stream: int) -> np.random.Generator:
    """The generator for one numbered stream of `seed`.

    Unlike `SeedSequence.spawn` this leaves `seed` unchanged, so a seed can be used twice. Give
    each kind of shock its own stream: switching one on then leaves the others' draws alone.
    """
    if not isinstance(seed, np.random.SeedSequence):
        seed = np.random.SeedSequence(count("seed", seed, at_least=0))
    child = np.random.SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, *stream))
    return np.random.default_rng(child)
