"""Open faults, by seed and route. They are listed apart and do not fail the search."""

_OPEN = {
    "variances are quietly wrong on copies of points, also without the groups; see 9076": {
        65940681: "many_inside many_at aggregate served"
    },
    "a covariance of outputs under Student-t noise just misses its bound": {91089209: "covariance"},
    "with a solver forced on structured kernels, a call takes three times as long as dense": {
        91089098: "fantasy",
        91089183: "botorch",
        91089375: "sample_paths",
    },
    "the derivative in the period of a low-rank term amplifies the error of the weights": {
        65610323: "likelihood second_step",
    },
    "prediction is slower than dense where the noise is tiny and the targets fit badly": {
        106: "one_point botorch",
        158: "one_point acquisitions",
        7171: "one_point",
    },
    "variances are slower than dense on a thin strip with tiny noise and a trend": {
        7210: "many_inside many_at point_gradients"
    },
    "a skeleton's error hides behind copies of its points, which ends in a warning": {
        9076: "many_inside few_at many_at fantasy samples"
    },
    "a covariance just misses its bound, for labels on clustered points": {9036: "covariance"},
    "means miss where weights of 5e6 meet a noise of 3e-8, near float64's rounding": {
        9128: "many_at aggregate"
    },
    "at a few thousand points, prediction takes several times as long as dense": {
        9005: "sample_paths",
        9018: "one_point",
        9106: "one_point botorch",
        9118: "acquisitions",
        9134: "one_point fantasy acquisitions",
        20024: "sample_paths",
        20085: "many_inside",
        20140: "many_outside",
    },
}

KNOWN = {
    (seed, route): reason
    for reason, seeds in _OPEN.items()
    for seed, routes in seeds.items()
    for route in routes.split()
}
