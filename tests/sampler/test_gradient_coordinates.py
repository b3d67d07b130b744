from types import SimpleNamespace

import numpy as np

from lajax.sampler.posterior import Posterior
from lajax.target.coordinates import LOG, LOGIT, SINH, Box, Coordinates
from lajax.target.coupling import Coupling
from lajax.target.density import Density
from lajax.target.layout import Layout


def model(x):
    return np.sin(x).sum(axis=-1) + x[..., 0] * x[..., 3]


def test_gradients_follow_the_coordinates_and_are_nan_where_absent():
    box = Box(np.array([-9, 0, 2, -9, 0.0]), np.array([1, 3, 2, 9, 9.0]), np.zeros(5, bool))
    coordinates = Coordinates.plain(box).with_map(
        [0, 1, 2, 3], [LOG, LOGIT, SINH, LOG], [1, 0, 0.5, 0], [-1, 3, 2, 1]
    )
    others = np.array([0, 0.3, -0.2, 0.1])
    coupling = Coupling.identity(4)._replace(axis=np.eye(4)[0], slopes=others, scale_slopes=others)
    coordinates = coordinates._replace(couplings=(coupling,))
    points = 0.4 * np.random.default_rng(0).normal(size=(6, 4))
    x = coordinates.to_user(points)
    gradients = (np.cos(x) + x[:, [3, 1, 2, 0, 4]] * [1, 0, 0, 1, 0])[:, None]
    gradients[-1] = np.nan
    table = SimpleNamespace(positions=x, values=model(x), gradients=gradients)
    posterior = Posterior(Density(Layout.of(np.zeros(5))), coordinates, table)

    data = posterior.data()
    above, below = (coordinates.to_user(points[:, None] + h * np.eye(4)) for h in (1e-6, -1e-6))
    expected = (model(above) - model(below)) / 2e-6
    np.testing.assert_allclose(data.gradients[:-1, 0], expected[:-1], atol=1e-7)
    assert np.isnan(data.gradients[-1]).all()
    again = posterior.converted(data.select([2, 0]))
    np.testing.assert_array_equal(again.gradients, data.gradients[[2, 0]])
    without = posterior.having(wrong_gradients="their sign is wrong").data()
    assert without.gradients.size == 0
    assert without.join(data).gradients.shape == (12, 1, 4)
