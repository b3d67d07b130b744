"""What a message about a prior or bounds tells the user to write is then accepted."""

import re

import numpy as np
import pytest
import scipy.optimize
import scipy.stats

from lajax import Periodic
from lajax.sampler.region import Region

NAMES = {"scipy": scipy, "np": np, "middle": 0, "width": 10, "a": 2, "loc": 0, "scale": 1}


def limits(start=None, bounds=None, prior=None):
    return np.transpose(Region.of(start, (), None, bounds, prior).box[:2]).tolist()


def refusal(given):
    with pytest.raises(ValueError, match="prior of k is refused") as caught:
        limits(prior={"k": given})
    return str(caught.value)


@pytest.mark.parametrize("kind", [tuple, list])
@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ((0, np.inf), [0, np.inf]),
        ((2, None), [2, np.inf]),
        ((-np.inf, 1), [-np.inf, 1]),
        ((None, None), [-np.inf, np.inf]),
    ],
)
def test_an_endless_range_leads_to_a_prior_with_those_limits(kind, given, expected):
    message = refusal(kind(given))
    advised = eval(re.search(r"scipy\.stats\.\w+\(.*?\)", message)[0], NAMES)
    assert limits(prior={"k": advised}) == [expected]
    assert "leave out `prior`" in message and "tuple" not in message
    assert limits({"k": np.clip(0.5, *expected)}, {"k": kind(given)}) == [expected]


def test_a_list_is_called_a_range_only_if_that_would_be_accepted():
    assert "as a tuple" in refusal([0, 1]) and limits(prior={"k": (0, 1)}) == [[0, 1]]
    assert "as a tuple" not in refusal([5, 1]) and "NumPy array" in refusal([5, 1])
    assert limits(prior={"k": np.array([5, 1])}) == [[5, 5], [1, 1]]


def test_a_family_without_parameters_is_shown_with_them():
    advised = re.search(r"scipy\.stats\.\w+\(.*?\)", refusal(scipy.stats.gamma))[0]
    assert limits(prior={"k": eval(advised, NAMES)}) == [[0, np.inf]]


def test_periodic_takes_lists_and_refuses_what_is_no_range():
    assert limits(prior={"k": Periodic([0, 1], [2, 3])}) == [[0, 2], [1, 3]]
    for low, high in (0, np.inf), (1, 0), (0, None):
        with pytest.raises(ValueError, match="finite numbers"):
            Periodic(low, high)


@pytest.mark.parametrize("start", [[0.5, 3.0], (0.5, 3.0)])
@pytest.mark.filterwarnings("error")
def test_both_spellings_of_ambiguous_bounds_work(start):
    given = [(0, 1), (2, np.inf)]
    with pytest.warns(match="two ways") as caught:
        limits(start, given)
    spellings = re.findall(r"scipy\.optimize\.Bounds\(.*?\)", str(caught[0].message))
    found = [limits(start, eval(each, NAMES)) for each in spellings]
    assert found == [[[0, 1], [2, np.inf]], [[0, 2], [1, np.inf]]]
