import brute
import healpy as hp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import qmlinfer
from qmlinfer.sky.gram import gram_matrix
from qmlinfer.sky.matrices import BlockMatrix
from qmlinfer.sky.modes import from_complex, to_complex
from qmlinfer.sky.sphere import Sphere

seeds = st.integers(0, 2**32)


def test_synthesis_is_healpys():
    alm = np.random.default_rng(0).standard_normal((3, 21**2))
    alm[1:, :4] = 0
    expected = hp.alm2map(to_complex(alm), 8, lmax=20, pol=True)
    np.testing.assert_allclose(Sphere.from_nside(8).synthesis(alm), expected, atol=1e-11)
    np.testing.assert_allclose(from_complex(to_complex(alm), 20), alm)
    np.testing.assert_allclose(hp.alm2cl(to_complex(alm[0]))[7], np.mean(alm[0, 49:64] ** 2))


def test_directions_are_healpys():
    np.testing.assert_allclose(
        Sphere.from_nside(4).directions.T, hp.pix2vec(4, np.arange(192)), atol=1e-14
    )


@given(seeds, st.integers(1, 3), st.integers(2, 14), st.booleans())
def test_transforms_harmonics_and_gram_agree(seed, stokes, lmax, scattered):
    rng = np.random.default_rng(seed)
    points = rng.standard_normal((70, 3))
    points /= np.linalg.norm(points, axis=1)[:, None]
    sphere = Sphere.from_directions(points) if scattered else Sphere.from_nside(4)
    mask = rng.random((stokes, sphere.npix)) < 0.7
    alm, maps = (
        rng.standard_normal((stokes, (lmax + 1) ** 2)),
        rng.standard_normal(mask.shape) * mask,
    )
    y = sphere.harmonics(mask, lmax).reshape(alm.size, -1)
    np.testing.assert_allclose(sphere.synthesis(alm)[mask], alm.T.ravel() @ y, atol=1e-11)
    np.testing.assert_allclose(sphere.adjoint(maps, lmax).T.ravel(), y @ maps[mask], atol=1e-11)

    blocks = rng.standard_normal((stokes, *mask.shape))
    weight = BlockMatrix.from_blocks(mask, blocks + blocks.swapaxes(0, 1))
    np.testing.assert_allclose(
        gram_matrix(sphere, weight, lmax), y @ weight.dense() @ y.T, atol=1e-11
    )


@pytest.mark.parametrize("degrees", [0, 10, 20.5])
def test_galactic_cut(degrees):
    latitude = hp.pix2ang(8, np.arange(768), lonlat=True)[1]
    expected = (np.abs(latitude) > degrees) | (degrees == 0)
    assert np.array_equal(qmlinfer.galactic_cut(8, degrees), expected)


def test_brute_force_harmonics_obey_the_addition_theorem():
    """The reference's two routes to P^l, healpy's and Legendre's, agree."""
    slow = brute.Experiment(np.ones(48, dtype=bool), None)
    y = brute.harmonics(2, 3)["T"][:48]
    np.testing.assert_allclose(y @ y.T, slow.p_matrix("TT", 3), atol=1e-13)


@pytest.mark.parametrize("seed", range(3))
def test_whole_rings_of_a_patch_transform_as_the_whole_sphere_does(seed):
    rng = np.random.default_rng(seed)
    sphere = Sphere.from_nside(4)
    mask = rng.random(192) < 0.05
    ring = hp.pix2ring(4, np.arange(192))
    keep = sphere.whole_rings(mask)
    assert np.array_equal(keep, np.isin(ring, ring[mask])) and not keep.all()
    part = sphere.subset(keep)
    alm = rng.standard_normal((3, 100))
    assert part.places is None
    np.testing.assert_allclose(part.synthesis(alm), sphere.synthesis(alm)[:, keep], atol=1e-12)
    # The same holds where the pixels do not fill their rings.
    some = rng.random(192) < 0.6
    expected = np.isin(ring, ring[mask & some])[some]
    assert np.array_equal(sphere.subset(some).whole_rings(mask[some]), expected)
