import io

import numpy as np
import pytest

import glarp_dask as gd
from glarp_dask.report.maps import forecast_figure, map_figure


def test_a_forecast_is_drawn_on_its_grid_beside_what_happened():
    data, truth = gd.simulate("field", n_series=18, n_steps=30)
    figure = forecast_figure(truth.forecast(2, (0.05,), history=data[:20]), data, label=r"$\oops$")
    assert [axes.get_title("left") for axes in figure.axes[1:6:2]] == [
        "21: observed",
        "21: forecast",
        "21: 5% quantile",
    ]
    np.testing.assert_array_equal(figure.axes[1].collections[0].get_array(), data[21].values.reshape(3, 6))
    figure.savefig(io.BytesIO(), dpi=20)


def test_stations_are_dots_and_series_without_places_are_refused():
    field = gd.simulate("field", n_series=8).data[0]
    places = np.random.default_rng(0).random((2, 8))
    scattered = field.assign_coords(lon=("series", places[0]), lat=("series", places[1]))
    np.testing.assert_array_equal(
        map_figure([{"a": scattered}]).axes[0].collections[0].get_offsets(), places.T
    )
    with pytest.raises(gd.InputError, match="no places"):
        map_figure([{"a": field.drop_vars("lon")}])
