"""Coordinates are a change of variables, and are chosen where they make a cloud more Gaussian."""

import jax
import numpy as np
import pytest

from lajax.sampler import gaussianize
from lajax.target.coordinates import LINEAR, LOG, LOGIT, SINH, WRAPPED, Box, Coordinates
from lajax.target.coupling import Coupling

INF = np.inf


def plain(lower, upper, periodic=()):
    is_periodic = np.isin(np.arange(len(lower)), periodic)
    return Coordinates.plain(Box(np.array(lower, float), np.array(upper, float), is_periodic))


def test_the_maps_are_inverses_with_the_jacobian_that_jax_finds():
    rng = np.random.default_rng(0)
    coordinates = plain([-INF, 2, 7, -INF, 1, -INF, 0], [INF, INF, 7, 5, 3, INF, 6], [6]).with_map(
        slice(1, None), [LOG, LOG, LOGIT, SINH, WRAPPED], [2, 5, 1, 4, 0.5], [1, -1, 3, 0.5, 6]
    )
    bent = Coupling(*(0.2 * rng.normal(size=np.shape(x)) for x in Coupling.identity(6)))
    keep = np.arange(6) != 0
    bent = bent._replace(
        axis=1.0 * ~keep,
        slopes=bent.slopes * keep,
        directions=bent.directions * keep[:, None],
        scale_slopes=bent.scale_slopes * keep,
    )
    coordinates, u = coordinates._replace(couplings=(bent,)), rng.uniform(-2, 2, (50, 6))
    x = coordinates.to_user(u)
    assert (
        coordinates.box.contains(x).all() and coordinates.contains(u).all() and (x[:, 2] == 7).all()
    )
    np.testing.assert_allclose(coordinates.from_user(x), u, atol=1e-10)
    with jax.enable_x64(True):
        jacobians = np.asarray(jax.jit(jax.vmap(jax.jacfwd(coordinates.to_user)))(u))[
            :, coordinates.free
        ]
    np.testing.assert_allclose(
        coordinates.log_jacobian(u), np.linalg.slogdet(jacobians)[1], atol=1e-10
    )


def test_a_logarithm_is_taken_only_where_it_helps():
    normal = np.random.default_rng(0).normal(size=(512, 4))
    cloud = np.c_[np.exp(normal[:, 0]), 5 + normal[:, 1], np.exp(0.05 * normal[:, 2]), normal[:, 3]]
    chosen = gaussianize.with_best_maps(plain([0, 0, 0, -INF], [INF] * 4), cloud)
    assert chosen.kinds.tolist() == [LOG, LINEAR, LINEAR, LINEAR]
    assert gaussianize.with_couplings(chosen, cloud).couplings == ()


@pytest.mark.parametrize("shape", ["ridge", "funnel"])
def test_a_coupling_makes_a_ridge_or_a_funnel_gaussian(shape):
    a, b, c = np.random.default_rng(0).normal(size=(3, 2000))
    cloud = np.c_[a, a**2 + 0.02 * b if shape == "ridge" else b * np.exp(a), c]
    u = gaussianize.with_couplings(plain([-INF] * 3, [INF] * 3), cloud).from_user(cloud)
    normals = np.c_[np.ones(2000), a, b, c]
    residuals = u - normals @ np.linalg.lstsq(normals, u)[0]
    assert np.all(residuals.std(axis=0) < 0.2 * u.std(axis=0))


def test_a_circle_is_cut_where_it_is_empty():
    cloud = np.random.default_rng(0).normal(0.1, 0.3, (512, 1)) % 6
    u = gaussianize.with_best_maps(plain([0], [6], [0]), cloud).from_user(cloud)
    assert u.std() == pytest.approx(0.3, abs=0.04)
