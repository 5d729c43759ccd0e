import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.colors import to_hex

import compartmental as cm

MOVED = cm.flow("decay")
DECAY = cm.Model(
    [cm.Compartment("A", initial=100), cm.Compartment("B")], [cm.Transition("decay", "A", "B", cm.Parameter("k"))]
)


@pytest.fixture(autouse=True)
def closed():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def covid():
    return cm.library.covid22(1e6).run(end=200, every=5)


def legend_of(axes):
    return [text.get_text() for text in axes.get_legend().texts]


def assert_legends_are_clear(figure):
    figure.draw_without_rendering()
    for legend in filter(None, [*figure.legends, *(axes.get_legend() for axes in figure.axes)]):
        extent = legend.get_window_extent()
        assert not any(extent.overlaps(axes.bbox) for axes in figure.axes)
        assert all(figure.bbox.contains(*corner) for corner in extent.corners())


def test_an_axis_has_a_unit_only_where_that_is_certain():
    expected = {
        "count": (MOVED, "people per week"),
        "rate": (MOVED.rate(), "people per day"),
        "total": (MOVED.cumulative(), "people"),
        "later": (MOVED.delayed(cm.FixedDelay(7)), "people per week"),
        "beds": (MOVED.occupancy(cm.FixedDelay(7)), "people"),
        "gap": (cm.compartment("A") - cm.compartment("B"), "people"),
        "share": (cm.compartment("A") / cm.population(), "share"),
        "cost": (MOVED.weighted(500), "cost per week"),
        "window": (MOVED.rolling_sum(2), "window"),
    }
    result = DECAY.observe(**{name: output for name, (output, _) in expected.items()}).run({"k": 0.1}, end=28, every=7)
    panels = result.plot(*expected).axes
    assert [axes.get_ylabel() for axes in panels] == [unit for _, unit in expected.values()]
    assert {axes.get_xlabel() for axes in panels} == {"time (days)"}


@pytest.mark.parametrize(
    ("times", "unit"), [({"end": 6, "every": 3}, "3 days"), ({"times": [1, 2, 5]}, "output interval")]
)
def test_a_count_is_per_interval_between_outputs(times, unit):
    (axes,) = DECAY.observe(count=MOVED).run({"k": 0.1}, **times).plot("count").axes
    assert axes.get_ylabel() == f"people per {unit}"


def test_mosquitoes_are_not_called_people():
    assert cm.library.host_vector().run(end=2).plot("I_v").axes[0].get_ylabel() == "individuals"


def test_a_band_holds_95_percent_of_draws_around_their_median_and_says_so():
    figure = DECAY.run_many({"k": np.linspace(0.1, 0.5, 41)}, end=2).plot("A")
    (axes,) = figure.axes
    corners = axes.collections[0].get_paths()[0].vertices
    assert np.unique(corners[corners[:, 0] == 2, 1]) == pytest.approx(100 * np.exp([-0.98, -0.22]), rel=1e-4)
    assert axes.lines[0].get_ydata()[-1] == pytest.approx(100 * np.exp(-0.6), rel=1e-4)
    assert [text.get_text() for text in figure.legends[0].texts] == ["median", "95% of draws"]


def test_22_compartments_have_their_own_colours_also_in_close_ups(covid):
    figure = covid.plot()
    whole, _, smallest = figure.axes[:3]
    colours = {line.get_label(): to_hex(line.get_color()) for line in whole.lines}
    assert len(set(colours.values())) == len(legend_of(whole)) == 22
    assert "I" in legend_of(smallest)
    assert "E" not in legend_of(smallest)
    assert all(to_hex(line.get_color()) == colours[line.get_label()] for line in smallest.lines)
    assert_legends_are_clear(figure)


@pytest.mark.parametrize(
    ("sizes", "enlarged"),
    [((1000, 80, 0), []), ((1000, 80, 10), [["B", "C"]]), ((200_000, 5000, 100), [["B", "C"], ["C"]])],
)
def test_few_compartments_get_close_ups_only_if_one_would_lie_flat(sizes, enlarged):
    model = cm.Model([cm.Compartment(name, initial=size) for name, size in zip("ABC", sizes, strict=True)])
    whole, *close_ups = model.run(end=2).plot().axes
    assert [[line.get_label() for line in axes.lines] for axes in close_ups] == enlarged
    colours = {line.get_label(): to_hex(line.get_color()) for line in whole.lines}
    assert all(to_hex(line.get_color()) == colours[line.get_label()] for axes in close_ups for line in axes.lines)


def test_a_close_up_of_a_sweep_has_a_line_for_each_value():
    _, close_up = cm.sweep(DECAY, {"k": [0.001, 0.002]}, end=2).plot().axes
    assert legend_of(close_up) == ["B, 0.001", "B, 0.002"]


@pytest.mark.parametrize("layout", [None, "constrained"])
def test_on_given_axes_a_legend_covers_no_panel(covid, layout):
    figure, given = plt.subplots(2, 2, figsize=(10, 7), layout=layout)
    assert covid.plot(ax=given) is figure
    assert [len(axes.lines) for axes in given.flat] == [22, 1, 1, 1]
    assert plt.get_fignums() == [figure.number]
    assert_legends_are_clear(figure)


def test_a_second_plot_on_the_same_axes_takes_new_colours_and_no_more_room():
    _, axes = plt.subplots()
    DECAY.run({"k": 0.1}, end=2).plot(ax=axes)
    width = axes.bbox.width
    DECAY.run({"k": 0.2}, end=2).plot(ax=axes)
    assert len({line.get_color() for line in axes.lines}) == 4
    assert axes.bbox.width == pytest.approx(width)


@pytest.mark.parametrize(("count", "named", "title"), [(40, 40, "A"), (210, 10, "A (first 200 of 210 lines)")])
def test_many_strata_repeat_no_colour_and_none_is_dropped_unsaid(count, named, title):
    places = cm.Stratification("place", dict.fromkeys(range(count), 1 / count))
    figure = DECAY.stratify(places).run({"k": 0.1}, end=2).plot("A", by="place")
    (axes,) = figure.axes
    assert len({to_hex(line.get_color()) for line in axes.lines}) == min(count, 200)
    assert (len(legend_of(axes)), axes.get_title()) == (named, title)
    assert_legends_are_clear(figure)


@pytest.mark.parametrize("count", [2, 7])
def test_a_scenario_keeps_its_colour_in_a_panel_by_stratum(count):
    model = DECAY.stratify(cm.Stratification("age", {f"group {each}": 1 / count for each in range(count)}))
    model = model.observe(total=MOVED, by_age=MOVED.by("age"))
    result = cm.run_scenarios({"slow": (model, {"k": 0.1}), "fast": (model, {"k": 0.2})}, end=5)
    total, by_age = result.plot("total", "by_age").axes
    colours = {line.get_label(): to_hex(line.get_color()) for line in total.lines}
    assert colours["slow"] != colours["fast"]
    assert all(to_hex(line.get_color()) == colours[line.get_label().split(",")[0]] for line in by_age.lines)
    looks = {(line.get_color(), str(line._unscaled_dash_pattern), line.get_marker()) for line in by_age.lines}
    assert len(looks) == 2 * count


def test_wrong_axes_are_refused(covid):
    figure, axes = plt.subplots()
    with pytest.raises(cm.InputError, match="4 panels, but `ax` holds 1"):
        covid.plot(ax=axes)
    with pytest.raises(cm.InputError, match="takes matplotlib axes"):
        covid.plot("I", ax=figure)


def test_a_count_is_drawn_from_its_first_interval():
    model = cm.Model([cm.Compartment("A")], [cm.Importation("arrival", "A", 5)])
    result = model.observe(new=0.1 * cm.flow("arrival")).run(end=3)
    count, level = (axes.lines[0].get_ydata() for axes in result.plot("new", "A").axes)
    np.testing.assert_allclose(count, [0.5, 0.5, 0.5])
    np.testing.assert_allclose(level, [0, 5, 10, 15])
