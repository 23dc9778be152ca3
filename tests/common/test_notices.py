import threading
import warnings

import pytest

import spdekit as sk
from spdekit.common.notices import Notice, held_back, pass_on, warn


def test_a_notice_becomes_a_warning_that_points_at_the_caller():
    with pytest.warns(sk.SpdekitWarning, match="too coarse") as caught:
        warn("mesh", "The mesh is too coarse.")
    assert [one.filename for one in caught] == [__file__]


def test_only_the_named_kinds_are_held_back():
    with pytest.warns(sk.SpdekitWarning) as caught, held_back("mesh") as held:
        warn("mesh", "first")
        warn("pattern", "second")
    assert held == [Notice("mesh", "first")] and [str(one.message) for one in caught] == ["second"]


def test_other_kinds_reach_the_block_outside():
    with held_back() as outer:
        with held_back("mesh") as inner:
            warn("mesh", "first")
            warn("pattern", "second")
        pass_on(inner)
    assert [notice.message for notice in outer] == ["second", "first"]


def test_holding_back_affects_no_other_thread():
    filters = list(warnings.filters)
    with held_back() as held:
        assert warnings.filters == filters
        with pytest.warns(sk.SpdekitWarning, match="elsewhere"):
            other = threading.Thread(target=warn, args=("mesh", "From elsewhere."))
            other.start()
            other.join()
    assert held == []
