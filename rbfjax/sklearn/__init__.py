"""`rbfjax.fit` as a scikit-learn estimator. It needs the `sklearn` extra."""

from rbfjax._host.extras import require

require("sklearn", "sklearn")

from rbfjax.sklearn._regressor import RBFRegressor  # noqa: E402

__all__ = ["RBFRegressor"]
