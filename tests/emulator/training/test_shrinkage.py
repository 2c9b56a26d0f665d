"""Taking the noise out of a vector."""

import numpy as np

from covlike_cobaya.emulator.training.shrinkage import cosine_shells, denoise


def test_denoising_helps_a_smooth_vector_and_spares_a_rough_one():
    rng, place = np.random.default_rng(4), (np.arange(60) + 0.5) / 60
    shells, noise = cosine_shells(place[:, None]), rng.standard_normal((200, 60))
    for truth, most in (3 * place**2, 0.2), (5 * rng.standard_normal(60), 1.0):
        errors = [denoise(truth + row, 1.0, shells) - truth for row in noise]
        assert np.mean(np.square(errors)) < most * np.mean(noise**2)
    np.testing.assert_allclose(denoise(noise[0], 0.0, shells), noise[0])
