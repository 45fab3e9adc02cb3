"""What a lossy estimator costs in parameter errors (Tegmark 1997, section II B)."""

from collections.abc import Mapping

from ...estimator.lossless import check_comparable
from ...estimator.result import Compression
from ...parallel import Executor
from ..model import Model
from .forecasts import forecast


def parameter_loss(
    compression: Compression,
    optimal: Compression,
    model: Model,
    *,
    at: Mapping[str, float] | None = None,
    executor: Executor | None = None,
) -> dict[str, float]:
    """Return each parameter's forecast error from `compression`, over that from `optimal`.

    The compressions are as for `information_loss`, and the rest as for `forecast`. Errors are
    marginal, and include the Gaussian priors. With `lmax` below `lmax_signal` a ratio can fall
    below one, since an estimator with wider windows sees more of the multipoles above.
    """
    check_comparable(compression, optimal)
    tested, best = (forecast(c, model, at=at, executor=executor) for c in (compression, optimal))
    return {name: tested.sigma[name] / best.sigma[name] for name in model.names}
