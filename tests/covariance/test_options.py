import pytest
from support import ols

import robustreg as rr


@pytest.mark.parametrize(
    "options, error, message",
    [
        ({"cov_type": "clustered"}, rr.RobustregError, "Did you mean 'cluster'"),
        ({"cov_type": "cluster"}, TypeError, "needs groups=. Or give the model unit="),
        ({"cov_type": "cluster", "group": "g"}, TypeError, "Did you mean 'groups'"),
        ({"cov_type": "HAC", "lags": 2}, TypeError, "Write maxlags="),
        ({"cov_type": "HC3", "dof": "satterthwaite"}, TypeError, "goes with cov_type 'HC2', 'CR2'"),
        ({"cov_type": "HC2", "dof": "welch"}, rr.RobustregError, "'satterthwaite'"),
        ({"cov_type": "conley", "lat": "x"}, TypeError, "needs lon= and cutoff="),
        ({"weights": "w"}, TypeError, "Give it to the model"),
    ],
)
def test_an_invalid_option_suggests_the_valid_one(d, options, error, message):
    with pytest.raises(error, match=message):
        ols("y ~ x", d, **options)
