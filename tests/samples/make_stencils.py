"""The weights of treverhines-rbf that the tests expect: `python tests/samples/make_stencils.py`.

They are kept as a file because that package takes minutes to build, and compiles as it runs.
"""

from pathlib import Path

import numpy as np
from rbf.pde.fd import weight_matrix

X = np.random.default_rng(0).random((200, 2))
AT = np.vstack([X[:5], 0.1 + 0.8 * X[5:20, ::-1]])
MIXED = {"diffs": [[1, 1], [1, 0], [0, 0]], "coeffs": [AT[:, 1], np.full(20, 3), -np.ones(20)]}
CUBIC = {"phi": "phs3", "order": 3}

MATRICES = {
    "laplacian": weight_matrix(X, X, 24, [[2, 0], [0, 2]], **CUBIC),
    "by x": weight_matrix(X[:20], X, 24, [1, 0], **CUBIC),
    "by y": weight_matrix(X[:20], X, 24, [0, 1], **CUBIC),
    "biharmonic": weight_matrix(AT, X, 40, [[4, 0], [2, 2], [0, 4]], [1, 2, 1], "phs5", 4),
    "cubic": weight_matrix(AT, X, 24, **MIXED, **CUBIC),
    "quintic": weight_matrix(AT, X, 24, **MIXED, phi="phs5", order=4),
    "gaussian": weight_matrix(AT, X, 24, **MIXED, phi="ga", eps=8.0, order=-1),
    "multiquadric": weight_matrix(AT, X, 24, **MIXED, phi="mq", eps=8.0, order=1),
    "matern52": weight_matrix(AT, X, 24, **MIXED, phi="mat52", eps=1 / 8, order=2),
}
dense = {name: matrix.toarray() for name, matrix in MATRICES.items()}
np.savez_compressed(Path(__file__).parent / "stencils.npz", x=X, at=AT, **dense)
