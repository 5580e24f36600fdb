import itertools

import jax
import jax.numpy as jnp
import kummer_reference as arb
import numpy as np
import pytest
from support import published_table

import elvg_jax as elvg
from elvg_jax.special import kummer_m, kummer_u, log_kummer_m, log_kummer_u

# One size for most calls, so that each function compiles once.
SIZE = 2000
SIGNED_SIZE = 150  # M of any sign costs far more a point
LOGARITHMS = [(log_kummer_m, arb.log_m), (log_kummer_u, arb.log_u)]
GRADIENTS = {
    function: jax.jit(jax.vmap(jax.grad(function, (0, 1, 2))))
    for function in (log_kummer_m, log_kummer_u, kummer_m)
}


def log_uniform(seed, count, *exponents):
    generator = np.random.default_rng(seed)
    return np.array([10 ** generator.uniform(low, high, count) for low, high in exponents])


def ordinary(count):
    return log_uniform(1, SIZE, (-2, 5), (-2, 4), (-4, 4))[:, :count]


def with_signs(points, seed):
    return points * np.random.default_rng(seed).choice([-1, 1], points.shape)


def at(function, points):
    points = np.asarray(points, float)
    size = SIGNED_SIZE if function in (kummer_m, GRADIENTS[kummer_m]) else SIZE
    padded = np.pad(points, [(0, 0), (0, size - points.shape[1])], constant_values=1.0)
    return np.asarray(function(*padded))[..., : points.shape[1]]


def errors(found, expected, floor=1.0):
    return np.abs(found - expected) / np.maximum(floor, np.abs(expected))


def assert_matches(function, reference, points):
    assert errors(at(function, points), arb.exact(reference, points)).max() < 1e-11
    for axis, found in enumerate(at(GRADIENTS[function], points)):
        assert errors(found, arb.exact(reference, points, axis)).max() < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize(("function", "reference"), LOGARITHMS)
def test_logarithms_and_their_derivatives_over_the_whole_range(function, reference):
    assert_matches(function, reference, ordinary(SIZE))


@pytest.mark.parametrize(("function", "reference"), LOGARITHMS)
def test_logarithms_where_methods_usually_break(function, reference):
    whole = log_uniform(2, 40, (-1, 2), (-1, 1.5), (-4, 3))
    whole[:2] = np.ceil(whole[:2])
    a, b, scatter = log_uniform(3, 40, (-3, 2), (1, 3), (-0.15, 0.15))
    tiny = log_uniform(4, 40, (-12, -2), (-12, 1), (-20, 1))
    known = np.transpose([(1, 2, 300), (20, 400.5, 420), (30, 2, 5)])
    assert_matches(function, reference, np.hstack([whole, [a, b, b * scatter], tiny, known]))


def test_u_takes_any_real_b():
    a, b, z = ordinary(120)
    b = -np.where(np.arange(120) % 2, b, np.floor(b))
    assert_matches(log_kummer_u, arb.log_u, np.array([a, b, z]))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("function", "reference", "outer", "inner"),
    [(*LOGARITHMS[0], jax.jacfwd, jax.jacrev), (*LOGARITHMS[1], jax.jacrev, jax.jacrev)],
)
def test_second_derivatives(function, reference, outer, inner):
    points = ordinary(25)
    hessians = jax.jit(jax.vmap(outer(inner(lambda point: function(*point)))))(points.T)
    for i, j in itertools.product(range(3), repeat=2):
        assert errors(hessians[:, i, j], arb.exact(reference, points, i, j)).max() < 1e-8


@pytest.mark.slow
def test_second_derivative_of_an_oscillating_m():
    point = np.array([[-20.5], [1.5], [30.0]])
    found = jax.jit(jax.grad(jax.grad(kummer_m)))(*point[:, 0])
    np.testing.assert_allclose(found, arb.exact(arb.m, point, 0, 0), 1e-9)


def test_pearsons_hard_cases():
    cases = published_table("kummer_pearson", folder=".")
    points = cases[["a", "b", "z"]].to_numpy().T
    np.testing.assert_allclose(at(kummer_m, points), cases.M_ref, 1e-9)
    by_a, by_b, _ = at(GRADIENTS[kummer_m], points)
    np.testing.assert_allclose([by_a, by_b], [cases.dM_da_ref, cases.dM_db_ref], 1e-9)


def _signed_points(kind):
    a, b, z = with_signs(log_uniform(5, SIGNED_SIZE, (-1, 2.5), (-2, 2.5), (-1, 2.7)), 6)
    degree = np.ceil(np.abs(a))
    return {
        "any": [a, b, z],
        "polynomials": [-degree, b, z],
        "nearly polynomials": [-degree + 1e-9 * b, b, z],
        "polynomials after Kummer's transformation": [np.abs(b) + degree, np.abs(b), -np.abs(z)],
        "far left": [a / 30, np.abs(b), -1e6 * np.abs(z)],
    }[kind]


@pytest.mark.parametrize(
    "kind",
    [
        "any",
        "polynomials",
        "nearly polynomials",
        "polynomials after Kummer's transformation",
        "far left",
    ],
)
def test_m_of_any_sign_is_right_or_nan(kind):
    points = np.array(_signed_points(kind))
    value = arb.exact(arb.m, points)
    expected = [value, *(arb.exact(arb.m, points, axis) for axis in range(3))]
    found = [at(kummer_m, points), *at(GRADIENTS[kummer_m], points)]
    in_range = np.isfinite(expected).all(0) & (np.abs(value) > 1e-300)
    error = errors(*(np.array(both)[:, in_range] for both in (found, expected, np.abs([value]))))
    assert np.nanmax(error[0]) < 1e-9
    assert np.nanmax(error) < 1e-8
    assert np.isnan(error).mean() < 0.05


def test_m_at_special_points():
    points = np.transpose(
        [(3, 2, 0), (0, 2, -5), (-1, 2, 2), (1, 1, 800), (1, 1, -800), (-2, 3, 6)]
    )
    np.testing.assert_allclose(at(kummer_m, points), [1, 1, 0, np.inf, 0, 0], 1e-14)
    np.testing.assert_allclose(at(GRADIENTS[kummer_m], points)[2, :3], [1.5, 0, -0.5], 0, 1e-14)
    np.testing.assert_allclose(at(GRADIENTS[log_kummer_m], points)[:, 0], [0, 0, 1.5], 0, 1e-14)


def test_m_is_nan_where_cancellation_leaves_no_digits():
    nearest_to_a_root = 2 + np.sqrt(2)
    assert np.isnan(at(kummer_m, [[-2], [1], [nearest_to_a_root]]))


def test_u_broadcasts_and_matches_its_closed_form():
    a, z = np.array([[0.5], [2.0], [40.0]]), [0.1, 1, 30]
    np.testing.assert_allclose(kummer_u(a, a + 1, z), np.array(z) ** -a, 1e-13)
    assert kummer_u([], 1, 1).shape == (0,)
    # U is exactly one here, but as the sum of logarithms of about 1e13.
    assert np.isnan(at(log_kummer_u, [[1e12], [1e12 + 1], [1]]))


@pytest.mark.parametrize(
    ("function", "outside"),
    [
        (log_kummer_m, [(-1, 1, 1), (1, 0, 1), (1, 1, -1), (np.nan, 1, 1), (1, np.inf, 1)]),
        (log_kummer_u, [(0, 1, 1), (1, 1, 0), (1, 1, -1), (1, np.nan, 1), (1, 1, np.inf)]),
        (kummer_m, [(1, 0, 1), (1, -3, 1), (-1e9, 1, 1), (1, 1, np.nan), (-np.inf, 1, 1)]),
    ],
)
def test_outside_the_domain_is_nan_and_spoils_no_neighbour(function, outside):
    points = np.transpose([*outside, (1, 2, 3)])
    results = np.vstack([at(function, points), at(GRADIENTS[function], points)])
    assert np.isnan(results[:, :-1]).all()
    assert np.isfinite(results[:, -1]).all()


def test_nothing_calls_back_to_the_host():
    for function in (log_kummer_m, log_kummer_u, kummer_m, kummer_u):
        assert "callback" not in str(jax.make_jaxpr(function)(*jnp.ones((3, SIZE))))


def test_bad_arguments_are_named():
    with pytest.raises(elvg.InputError, match="b must hold real numbers"):
        kummer_m(1, 1j, 1)
    with pytest.raises(elvg.InputError, match="a, b and z do not broadcast"):
        kummer_u([1, 2], [1, 2, 3], 1)
