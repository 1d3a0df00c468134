"""Laws with no parameters, for kernels. A base is one of them after a change of scale.

`UNIT` is the uniform law. Every base becomes that through its CDF, at a higher cost.
"""

import math

from pymc_quantile.numerics.jit import small_kernel, subroutine

UNIT, NORMAL, LOGISTIC, GUMBEL, MIRRORED_GUMBEL = range(5)
LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
_SMALLEST_MASS = 1e-280  # A difference of smaller probabilities would underflow.
# The coefficients of Wichura's (1988) algorithm AS 241 for the middle, highest power first.
_NUMERATOR = (
    2509.0809287301226727,
    33430.575583588128105,
    67265.770927008700853,
    45921.953931549871457,
    13731.693765509461125,
    1971.5909503065514427,
    133.14166789178437745,
    3.3871328727963666080,
)
_DENOMINATOR = (
    5226.4952788528545610,
    28729.085735721942674,
    39307.895800092710610,
    21213.794301586595867,
    5394.1960214247511077,
    687.18700749205790830,
    42.313330701600911252,
    1.0,
)


@small_kernel
def cdf(law: int, z: float) -> float:
    """Return P(Z <= z), to full relative precision in the lower tail."""
    if math.isinf(z):
        return 1.0 if z > 0 else 0.0
    if law == NORMAL:
        return math.erfc(-z / math.sqrt(2)) / 2
    if law == LOGISTIC:
        return 1 / (1 + math.exp(-z))
    if law == GUMBEL:
        return math.exp(-math.exp(-z))
    if law == MIRRORED_GUMBEL:  # expm1 is the slower, and is needed only near zero.
        return 1 - math.exp(-math.exp(z)) if z > -3 else -math.expm1(-math.exp(z))
    return z


@subroutine
def _normal_ppf(u: float) -> float:
    """Return the normal quantile: in the middle Wichura's, and beyond it by Halley's steps.

    Those start from Hastings's approximation.
    """
    if abs(u - 0.5) <= 0.425:
        r = 0.180625 - (u - 0.5) ** 2
        numerator = 0.0
        denominator = 0.0
        for power in range(8):
            numerator = numerator * r + _NUMERATOR[power]
            denominator = denominator * r + _DENOMINATOR[power]
        return (u - 0.5) * numerator / denominator
    tail = min(u, 1 - u)
    if not tail > 0:
        return math.copysign(math.inf, u - 0.5) if tail == 0 else math.nan
    t = math.sqrt(-2 * math.log(tail))
    numerator = 2.515517 + t * (0.802853 + t * 0.010328)
    denominator = 1 + t * (1.432788 + t * (0.189269 + t * 0.001308))
    z = numerator / denominator - t
    for _ in range(2):
        step = (cdf(NORMAL, z) - tail) * math.exp(min(z * z / 2 + LOG_ROOT_TWO_PI, 700.0))
        z -= step / (1 + z * step / 2)
    return z if u < 0.5 else -z


@small_kernel
def ppf(law: int, u: float) -> float:
    """Return the law's quantile at the level u."""
    if law == UNIT:
        return u
    if law == NORMAL:
        return _normal_ppf(u)
    if law == LOGISTIC:
        return math.log(u / (1 - u))
    return -math.log(-math.log(u)) if law == GUMBEL else math.log(-math.log1p(-u))


@small_kernel
def log_pdf(law: int, z: float) -> float:
    """Return the log-density at z, for any law but `UNIT`."""
    if law == NORMAL:
        return -z * z / 2 - LOG_ROOT_TWO_PI
    if law == LOGISTIC:
        return -abs(z) - 2 * math.log1p(math.exp(-abs(z)))
    return -z - math.exp(-z) if law == GUMBEL else z - math.exp(z)


@subroutine
def _far_log_cdf(law: int, z: float) -> float:
    """Return the log CDF where the CDF itself underflows. The normal's is Mills' series."""
    if law == NORMAL:
        w = 1 / (z * z)
        return log_pdf(law, z) - math.log(-z) - w * (1 - w * (2.5 - w * 37 / 3))
    return -math.exp(-z) if law == GUMBEL else z


@small_kernel
def interval(law: int, lower: float, upper: float) -> tuple[float, float, float, float]:
    """Return the CDF at both ends, and the mass between them as a factor and an exponent.

    The mass is factor * exp(exponent), and comes from the nearer tail. The exponent is zero unless
    the mass would underflow.
    """
    is_mirrored = lower > 0
    if is_mirrored:
        lower, upper = -upper, -lower
        law = GUMBEL + MIRRORED_GUMBEL - law if law >= GUMBEL else law
    start = cdf(law, lower)
    stop = cdf(law, upper)
    factor = stop - start
    exponent = 0.0
    if stop < _SMALLEST_MASS:
        exponent = _far_log_cdf(law, upper)
        factor = -math.expm1(_far_log_cdf(law, lower) - exponent)
    if is_mirrored:
        return 1 - stop, 1 - start, factor, exponent
    return start, stop, factor, exponent
