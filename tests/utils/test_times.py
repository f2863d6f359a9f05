import calendar
import pickle
from datetime import datetime, timedelta

import numpy as np
import pytest

from sharpnet.utils.times import EARLIEST, LATEST, Acquisition

parse = Acquisition.parse


def test_times_sort_hash_and_survive_as_their_text_does():
    rng = np.random.default_rng(0)
    moments = [datetime(2020, 2, 27) + timedelta(seconds=int(s)) for s in rng.integers(0, 4 * 86400, 50)]
    texts = [f"{m:%Y-%m-%dT%H:%M:%SZ}" for m in moments] + [f"{m:%Y-%m-%d}" for m in moments] + ["2020-02-28T00:00:00Z"]
    times = pickle.loads(pickle.dumps([parse(text) for text in texts]))
    assert [str(time) for time in sorted(set(times))] == sorted(set(texts))
    assert [time.epoch_seconds for time in times[:50]] == [calendar.timegm(m.timetuple()) for m in moments]
    assert EARLIEST < min(times) < max(times) < LATEST


def test_gaps_go_by_the_clock_only_where_both_have_one():
    late, early, day = parse("2020-06-01T23:30Z"), parse("2020-06-02T03:00:00.7+02:00"), parse("2020-06-02")
    assert (late.hours_apart(early), late.days_apart(early), late.hours_apart(day)) == (1.5, 1, 24)
    assert [late.same_overpass(early, 2), late.same_overpass(early, 1)] == [True, False]
    assert [early.same_overpass(day, 0), late.same_overpass(day, 30)] == [True, False]


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a_20200601_20200608", "2020-06-01"),
        ("a_20201399_2020.06.08", "2020-06-08"),
        ("a_20200601T1030", "2020-06-01T10:30:00Z"),
        ("a_120200601", "None"),
    ],
)
def test_the_first_possible_date_in_a_name_counts(name, text):
    assert str(Acquisition.from_names(name)) == text
