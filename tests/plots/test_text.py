"""The user's names and labels stay as they were written."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text

import arviz_cv as azcv
from tests.helpers import ar1, changed, scored

pytestmark = pytest.mark.usefixtures("figures")
NAME, BANDS = "_$x_$", ["$0_to_$10", "$10_to_$20"]


def labelled(labels, name="x"):
    x = ar1(0.3, (4, 100, 2))
    trace = scored(x, -x, **{name: x})
    trace = changed(trace, how=lambda data: data.assign_coords({f"{name}_dim_0": labels}))
    return azcv.add_control_variates(trace)


@pytest.mark.parametrize(
    "plot",
    [
        azcv.plot_estimates,
        azcv.plot_vrf,
        azcv.plot_running_mean,
        azcv.plot_autocorr,
        lambda trace: azcv.plot_bandwidth(trace, bandwidths=[1, 2]),
        lambda trace: azcv.plot_replications([trace, trace, trace]),
    ],
)
def test_dollar_signs_are_no_formula(plot):
    plot(labelled(BANDS, NAME))
    plt.gcf().canvas.draw()
    own = [text for text in plt.gcf().findobj(Text) if NAME in text.get_text()]
    assert own
    assert not any(text.get_parse_math() for text in own)


def test_dates_keep_their_zone_and_their_stored_results():
    trace = labelled(pd.date_range("2020-01-01", periods=2, tz="Europe/Paris"))
    table = azcv.summary(trace, round_to="none")
    assert table.index[0] == "x[2020-01-01T00:00:00+01:00]"
    np.testing.assert_array_equal(table["mean"], trace["cv_stats"]["x"].sel(summary="mean"))
    assert azcv.plot_running_mean(trace)[0].get_title() == table.index[0]
