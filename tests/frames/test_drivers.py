"""Each call gives a frame the answer that it gives the plain arrays."""

import equinox as eqx
import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import pytz
import xarray as xr
from dateutil import tz

import ssjax as sj
from ssjax.core.series import prepare
from ssjax.inference.batch.stacking import stack_series

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error:Explicitly requested dtype")

ROWS = 120
LEVEL = sj.LocalLevel(0.1) + sj.Noise(1.0)
DATES = pd.date_range("2024-03-28", periods=ROWS, freq="h")
YS = np.random.default_rng(0).normal(size=ROWS)
X = pd.DataFrame({"x": np.random.default_rng(1).normal(size=ROWS), "on": YS > 0}, index=DATES)
Y = pd.Series(YS, DATES, name="y")

FORMS = {
    "pandas": lambda ys, dates: pd.DataFrame({"time": dates, "y": ys}),
    "polars": lambda ys, dates: pl.DataFrame({"y": ys, "time": dates}),
    "Arrow": lambda ys, dates: pa.table({"time": dates, "y": ys}),
    "xarray": lambda ys, dates: xr.DataArray(ys, coords={"time": dates}, dims="time", name="y"),
}
every_form = pytest.mark.parametrize("form", FORMS.values(), ids=list(FORMS))
equal = np.testing.assert_array_equal


@every_form
def test_dates_label_the_rows_and_are_times_when_passed(form):
    data = form(YS, DATES)
    equal(sj.filter(LEVEL, data).mean, sj.filter(LEVEL, YS).mean)
    equal(prepare(LEVEL, data, data["time"]).dts[1:], 3600)
    stacked = stack_series(LEVEL, [data, data], [data["time"]] * 2)
    equal(stacked.ys[1, :, 0], YS)
    equal(stacked.dts[:, 1:], 3600)
    equal(stack_series(LEVEL, data, None).ys[0, :, 0], YS)
    equal(
        sj.batch(sj.log_likelihood, LEVEL, [data] * 2), sj.batch(sj.log_likelihood, LEVEL, [YS] * 2)
    )
    found = sj.predict(LEVEL, data, data["time"][3:5], times=data["time"])
    equal(found.mean, sj.predict(LEVEL, YS, DATES.values[3:5], times=DATES.values).mean)
    equal(sj.charts.shewhart(data, limit=1).alarm.ravel(), np.abs(YS) > 1)
    assert sj.metrics.average_precision(form(YS > 1, DATES), data) == 1


@every_form
def test_plots_take_the_dates(form):
    ax = sj.plot.forecast(sj.forecast(LEVEL, YS, 3), form(YS, DATES))
    equal(ax.lines[0].get_ydata(), YS)
    np.testing.assert_allclose(ax.lines[0].get_xdata(), plt.matplotlib.dates.date2num(DATES))
    assert ax.get_ylabel() == "y"
    plt.close("all")


def test_xarray_panels_are_read_by_their_time_dimension():
    panel = xr.DataArray(np.column_stack([YS, -2 * YS]), {"time": DATES}, ("time", "site"))
    equal(
        sj.batch(sj.log_likelihood, LEVEL, panel), sj.batch(sj.log_likelihood, LEVEL, [YS, -2 * YS])
    )
    equal(stack_series(LEVEL, panel.expand_dims("channel", -1), None).ys[1, :, 0], -2 * YS)


def test_dates_that_contradict_the_rows_are_warned_of():
    with pytest.warns(RuntimeWarning, match="unevenly spaced") as caught:
        prepare(LEVEL, FORMS["polars"](YS[1:], DATES.delete(5)))
    assert caught[0].filename == __file__
    with pytest.warns(RuntimeWarning, match="out of order"):
        prepare(LEVEL, Y[::-1])
    prepare(LEVEL, FORMS["polars"](YS, pd.date_range("2000", periods=ROWS, freq="ME")))
    prepare(LEVEL, Y.drop(DATES[5]))


def test_dates_centuries_apart_do_not_wrap():
    far = np.array(["1700", "2200"], "M8[ns]")
    equal(prepare(LEVEL, YS[:2], far).dts[1], np.diff(far.astype("M8[s]")).astype(float)[0])
    early = np.array(["1500-01-01"], "M8[D]")
    found = sj.predict(LEVEL, YS, early, times=DATES.as_unit("ns"))
    equal(found.cov, sj.predict(LEVEL, YS, early, times=DATES.as_unit("s")).cov)


def test_a_step_takes_any_missing_row():
    model = sj.LinearGaussian(
        transition=np.eye(1),
        transition_cov=np.eye(1),
        observation=np.ones((2, 1)),
        observation_cov=np.eye(2),
        diffuse=True,
    )
    method = sj.Kalman()
    state, _ = method.step(model, method.init(model), np.ones(2))

    def mean(y):
        return method.step(model, state, y)[1].mean

    for y in [None, pd.NA, np.ma.masked, [None, pd.NA], np.ma.array([9.0, 9], mask=True)]:
        equal(mean(y), mean(np.full(2, np.nan)))
    for y in [
        [3, None],
        np.array([3, None]),
        np.ma.array([3, 9], mask=[0, 1]),
        pd.Series([3, None], dtype="Int64"),
        pl.DataFrame({"time": DATES[:1], "a": [3], "b": [None]}),
    ]:
        equal(mean(y), mean(np.array([3, np.nan])))


def test_float32_warns_where_it_loses_the_variation():
    ys = 5.4e6 + 0.02 * YS
    with jax.enable_x64(False):
        model = sj.LocalLevel(0.1) + sj.Noise(1.0)
        for call in [
            lambda: prepare(model, ys),
            lambda: prepare(model, ys.tolist()),
            lambda: stack_series(model, [YS, ys], None),
            lambda: sj.batch(sj.log_likelihood, model, np.stack([YS, ys])),
            lambda: sj.Regression(ys),
            lambda: sj.charts.shewhart(ys),
        ]:
            with pytest.raises(RuntimeWarning, match="jax_enable_x64"):
                call()
        prepare(model, ys - ys[0])
    prepare(LEVEL, ys)


def regression(covariates):
    return sj.Regression(covariates) + sj.Noise(1.0)


@every_form
def test_covariates_of_other_rows_are_refused(form):
    model = regression(X)
    late = form(YS[12:], DATES[12:])
    for call in [
        lambda: sj.filter(model, late),
        lambda: sj.filter(model, YS[12:], times=DATES[12:]),
        lambda: sj.smooth(model, late),
        lambda: sj.fit(model, [Y, late]),
        lambda: sj.forecast(model, form(YS[12:50], DATES[12:50]), 3),
        lambda: sj.batch(sj.filter, model, [Y, late]),
        lambda: sj.batch(sj.filter, [regression(X[12:]), model], [late, late]),
        lambda: sj.detect(late, model=model),
        lambda: sj.filter(regression(form(YS, DATES)), Y[12:]),
        lambda: jax.jit(lambda: sj.log_likelihood(regression(X), late))(),
        lambda: jax.grad(lambda m: sj.log_likelihood(m, late))(model),
    ]:
        with pytest.raises(ValueError, match="labelled 2024-03-28T12:00, but would be paired"):
            call()


@pytest.mark.slow
def test_aligned_covariates_resume_forecast_and_are_saved(tmp_path):
    whole = sj.filter(regression(X.to_numpy(float)), YS)
    sj.save(tmp_path / "model", regression(X))
    model = sj.load(tmp_path / "model")
    state = sj.filter(model, Y[:50]).state
    np.testing.assert_allclose(sj.filter(model, Y[50:], state=state).mean, whole.mean[50:])
    np.testing.assert_allclose(sj.forecast(model, Y[:50], 1).mean[0], whole.expected[50])
    with pytest.raises(ValueError, match="row 50 of the covariates"):
        sj.filter(model, Y[51:], state=state)
    with pytest.raises(ValueError, match="row 50 of the covariates"):
        sj.forecast(model, Y[:50], times=DATES[:50], future_times=DATES[60:63])


def test_labels_are_data_and_leave_with_their_covariates():
    later = regression(X.shift(7, freq="D"))
    assert jax.tree.structure(later) == jax.tree.structure(regression(X))
    replaced = eqx.tree_at(lambda m: m.parts[0].covariates, later, sj.PerStep(X.to_numpy(float)))
    prepare(replaced, Y)


def test_row_numbers_and_names_as_labels():
    numbered = X.reset_index(drop=True)
    ys = pd.Series(YS)
    names = [f"row {i}" for i in range(ROWS)]
    prepare(regression(numbered), Y)
    prepare(regression(numbered[12:].reset_index(drop=True)), ys[12:])
    prepare(regression(X.set_axis(names)), ys.set_axis(names))
    with pytest.raises(ValueError, match="not aligned"):
        prepare(regression(numbered), ys[12:])
    with pytest.raises(ValueError, match="not aligned"):
        prepare(regression(X.set_axis(names)), ys.set_axis(names)[12:])
    with pytest.warns(RuntimeWarning, match="by dates and the data's by numbers"):
        prepare(regression(X), ys[12:])


def test_covariates_of_any_type_and_missing_ones():
    plain = sj.Regression(X.to_numpy(float)).covariates.values
    for frame in [X, X.convert_dtypes(), pl.from_pandas(X.reset_index())]:
        equal(sj.Regression(frame).covariates.values, plain)
    masked = np.ma.array(YS, mask=np.arange(ROWS) == 3)
    for covariates in [masked.filled(np.nan), masked, list(masked[:, None])]:
        with pytest.raises(ValueError, match="got nan"):
            sj.Regression(covariates)


def test_metrics_warn_of_rows_in_another_order():
    with pytest.warns(RuntimeWarning, match="paired by position"):
        sj.metrics.average_precision(Y > 1, Y.sort_values())
    with pytest.raises(ValueError, match="NaN at row 0"):
        sj.metrics.average_precision([0, 1], np.ma.array([1, 2], mask=[1, 0]))


SPIKED = YS + 30 * (np.arange(ROWS) == 90)


@every_form
def test_detect_takes_the_dates_as_times(form):
    report = sj.detect(form(SPIKED, DATES), train=80)
    assert report.channels == ("y",)
    assert [event.time for event in report.events] == [DATES[90]]
    equal(report.score, sj.detect(SPIKED, times=DATES.values, train=80).score)
    detector = sj.Detector.fit(form(SPIKED[:80], DATES[:80]))
    rows = form(SPIKED[80:], DATES[80:])
    row = rows.iloc[0] if isinstance(rows, pd.DataFrame) else rows[:1]
    equal(detector.score(row[0] if isinstance(row, xr.DataArray) else row).score, report.score[80])


def test_text_with_mixed_offsets_is_time():
    zoned = DATES.tz_localize("UTC").tz_convert("Europe/Berlin")
    detector = sj.Detector.fit(pd.Series(SPIKED[:80], [t.isoformat() for t in zoned[:80]]))
    detector, report = detector.update(SPIKED[80:], times=[t.isoformat() for t in zoned[80:]])
    assert [event.time for event in report.events + detector.pending] == [zoned[90]]


@pytest.mark.parametrize("zone", [tz.gettz("Europe/Berlin"), pytz.FixedOffset(330)], ids=str)
def test_a_detector_keeps_any_zone_through_saving(zone, tmp_path):
    data = pd.Series(SPIKED, DATES.tz_localize("UTC").tz_convert(zone))
    sj.save(tmp_path / "detector", sj.Detector.fit(data[:80]))
    detector, report = sj.load(tmp_path / "detector").update(data[80:])
    (event,) = report.events + detector.pending
    assert event.time.isoformat() == data.index[90].isoformat()
