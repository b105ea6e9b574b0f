"""The one system, in both libraries and by every way, against the definitions."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import null_space
from scipy.spatial.distance import cdist
from surfaces import V, X

from rbfjax._core.systems.bordered import factorized


@pytest.mark.parametrize("library", [np, jnp])
@pytest.mark.parametrize("way", ["cholesky", "lu", "pseudo-inverse"])
def test_the_solution_and_the_determinant(way, library):
    matrix, terms = cdist(X, X) ** 3, np.column_stack([np.ones(30), X])
    basis, free = np.linalg.qr(terms)[0], null_space(terms.T)
    # A term that the points do not determine has a column of zeros.
    system = factorized(library.asarray(matrix), library.pad(basis, ((0, 0), (0, 1))), way)
    weights, coefficients = system.solve(library.asarray(V[:, None]))
    whole = np.block([[matrix, basis], [basis.T, np.zeros((3, 3))]])
    expected = np.linalg.solve(whole, np.pad(V, (0, 3)))
    assert isinstance(weights, library.ndarray)
    assert_allclose(np.vstack([weights, coefficients])[:, 0], [*expected, 0], atol=1e-9)
    assert_allclose(system.weights(library.asarray(V[:, None]))[:, 0], expected[:30], atol=1e-8)
    assert_allclose(system.log_determinant, np.linalg.slogdet(free.T @ matrix @ free)[1])
