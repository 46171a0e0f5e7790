"""Which level of a panel's index holds the units, and what its rows and columns stand for."""

import numpy as np
import pytest

import smcvar
from smcvar import Panel, ReliabilityWarning
from smcvar.models import LinearGaussian

pd = pytest.importorskip("pandas")

YEARS, DAYS, COUNTS = range(2015, 2018), pd.date_range("2020-01-01", periods=3), range(1, 5)
WORDS = ["north", "south", "east", "west"]


def stacked(first, second, names):
    return pd.Series(0.0, pd.MultiIndex.from_product([first, second], names=names))


@pytest.mark.parametrize(
    ("first", "second", "names", "level"),
    [
        (YEARS, COUNTS, ["season", "epiweek"], 0),
        (YEARS, COUNTS, ["year", "doy"], 0),
        (YEARS, WORDS, ["patientId", "occasion"], 0),
        (DAYS, COUNTS, ["admitted", "day"], 0),
        (range(3), COUNTS, None, 0),
        (WORDS, YEARS, None, 0),
        (WORDS, COUNTS, None, 0),
        (YEARS, WORDS, None, 1),
        (YEARS, pd.CategoricalIndex(WORDS), None, 1),
        (DAYS, WORDS, None, 1),
        (DAYS.astype(str), WORDS, None, 1),
        (YEARS, COUNTS, ["year", "firm"], 1),
        (range(3), COUNTS, ["week_id", "store_id"], 1),
    ],
)
def test_an_order_that_is_plain(first, second, names, level):
    assert list(Panel(stacked(first, second, names))) == list((first, second)[level])


@pytest.mark.parametrize(
    ("first", "second", "names", "level"),
    [
        (YEARS, COUNTS, ["year", "age"], 0),
        (YEARS, COUNTS, None, 0),
        (YEARS, ["Q1", "Q2"], ["year", None], 0),
        (range(3), WORDS, None, 0),
        (WORDS, COUNTS, ["phase", "patient"], 0),
        (DAYS, COUNTS, None, 1),
        (range(3), COUNTS, ["t", "k"], 1),
    ],
)
def test_an_order_in_doubt_warns_until_it_is_chosen(first, second, names, level):
    table = stacked(first, second, names)
    with pytest.warns(ReliabilityWarning, match=f"{('first', 'second')[level]} is taken") as caught:
        assert list(Panel(table, table)) == list((first, second)[level])
    assert len(caught) == 1
    assert list(Panel(table.rename_axis(["unit", "time"]))) == list(first)
    assert list(Panel(table.rename_axis(["time", "unit"]))) == list(second)


def test_the_series_and_the_inputs_tell_each_other_the_units():
    table = stacked(YEARS, COUNTS, ["year", "code"])
    assert list(Panel({k: [0, 0, 0] for k in COUNTS}, table).inputs[1].index) == list(YEARS)
    with pytest.warns(ReliabilityWarning, match="second is taken"):
        assert list(Panel(table, dict.fromkeys(COUNTS, 1.0))) == list(COUNTS)


def value(panel, controls):
    model = LinearGaussian(0.8, control_matrix=controls)
    return smcvar.log_likelihood(lambda: model, panel, {}, 2000, rng=0).value


def test_absent_rows_warn_beside_a_constant_input():
    table = stacked(["a", "b"], [0, 1, 2, 3, 6, 7], ["id", "week"])
    for inputs in pd.DataFrame({"arm": {"a": 0.0, "b": 1.0}}), {"a": 0, "b": 1}, table + 1:
        with pytest.warns(ReliabilityWarning, match="In unit 'a'.*skip, from 3 to 6"):
            value(Panel(table, inputs), 0.1)
    value(Panel(table, table + [1, 1, 1, 1, 3, 1] * 2), 0.1)


def test_row_numbers_among_the_inputs_are_not_times():
    value(Panel([[0.0, 0.1, 0.2]], [pd.Series([0.0, 1.0, 0.0], [7, 2, 5])]), 0.1)


@pytest.mark.parametrize("form", [dict, pd.DataFrame])
def test_the_units_columns_go_by_name(form):
    ys, u = [[0.0, 1.0], [0.5, 1.5, 1.0]], {"tax": np.ones(3), "price": np.arange(3.0)}
    first = form({name: x[:2] for name, x in u.items()})
    one, other = (Panel(ys, [first, form(x)]) for x in (u, dict(reversed(u.items()))))
    assert value(one, [[1.0, -0.2]]) == value(other, [[1.0, -0.2]])
