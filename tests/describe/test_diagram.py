import itertools
import re
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from hypothesis import given, settings, strategies
from matplotlib.image import imread

import compartmental as cm
from tests.random_models import recipes


def parts(diagram, tag):
    return ElementTree.fromstring(diagram.svg).findall(f"./{{*}}g/{{*}}{tag}")


def texts(diagram):
    return [each.text for each in parts(diagram, "text")]


def boxes(diagram):
    return [[float(box.get(side)) for side in ("x", "y", "width", "height")] for box in parts(diagram, "rect")]


def assert_nothing_overlaps(diagram):
    for (x, y, width, height), (x2, y2, width2, height2) in itertools.combinations(boxes(diagram), 2):
        assert x + width < x2 or x2 + width2 < x or y + height < y2 or y2 + height2 < y
    for label in (each for each in parts(diagram, "text") if each.get("fill") == "#c2452d"):
        x, y = float(label.get("x")), float(label.get("y"))
        assert not any(
            left < x < left + width and top < y < top + height for left, top, width, height in boxes(diagram)
        )


def test_seirs_runs_left_to_right_in_one_row_with_an_arrow_for_each_flow():
    diagram = cm.library.seirs().diagram()
    lefts, tops, _, _ = zip(*boxes(diagram), strict=True)
    assert list(lefts) == sorted(lefts)
    assert len(set(tops)) == 1
    assert sorted(texts(diagram)) == sorted(
        [*"SEIR", "infection", "onset", "recovery", "waning", "birth", *["death"] * 4]
    )
    assert len(parts(diagram, "polygon")) == 9


def test_a_diagram_is_divided_only_by_what_is_asked_for():
    vaccine = cm.Stratification("vaccine", ["no", "yes"], flows=[cm.Transfer("jab", "no", "yes", 0.1)])
    model = cm.library.sir().stratify(vaccine, cm.Stratification("age", range(5)))
    assert len(boxes(model.diagram())) == 3
    assert "Within boxes: jab." in texts(model.diagram())
    assert len(boxes(model.diagram(by="vaccine"))) == 6
    assert texts(model.diagram(by="vaccine")).count("jab") == 3


def test_an_infection_by_another_population_names_it():
    assert "host_infection by vectors" in texts(cm.library.host_vector().diagram())


def test_the_22_compartment_model_is_drawn_without_overlap():
    diagram = cm.library.covid22().diagram()
    assert len(boxes(diagram)) == 22
    assert_nothing_overlaps(diagram)


def trails(diagram, dashed=False):
    """The points that each visible line passes through, without the handles of its curves."""
    for path in parts(diagram, "path"):
        if path.get("stroke") != "white" and ("stroke-dasharray" in path.attrib) == dashed:
            for trail in path.get("d").split("M")[1:]:
                yield np.array([step.split()[-1].split(",") for step in re.split("[LC]", trail)], dtype=float)


def traced(diagram):
    """Each line's sources and destination, found from the picture alone."""
    names = [each.text for each in parts(diagram, "text") if each.get("font-size") == "15"]
    corners = {
        name: np.array([[x, y], [x + w, y + h]]) for name, (x, y, w, h) in zip(names, boxes(diagram), strict=True)
    }
    frames = [(trail.min(axis=0), trail.max(axis=0)) for trail in trails(diagram, dashed=True)]

    def touches(point, low, high, reach):
        return (low - reach <= point).all() and (point <= high + reach).all()

    for trail in trails(diagram):
        sources = [name for name in names if touches(trail[0], *corners[name], 0.2)]
        for frame in frames if not sources else ():
            if touches(trail[0], *frame, 0.2):
                sources += [name for name in names if touches(corners[name][0], *frame, 0)]
        (destination,) = (name for name in names if touches(trail[-1], *corners[name], 6.2))
        yield sources, destination, trail


def with_ages_and_vaccines():
    return cm.library.covid22({"0-49": 7, "50+": 3}, vaccines=["none", "A"])


@pytest.mark.parametrize("rates", [False, True])
@pytest.mark.parametrize("build", [cm.library.covid22, with_ages_and_vaccines])
def test_the_lines_of_the_22_compartment_model_are_its_flows(build, rates):
    model = build()
    diagram, flows = model.diagram(rates=rates), model.flows().query("flow not in ['birth', 'ageing']")
    ends = (flows[end].str.partition("[")[0] for end in ("source", "destination"))
    lines = list(traced(diagram))
    drawn = [(source, destination) for sources, destination, _ in lines for source in sources]
    assert sorted(drawn) == sorted(set(zip(*ends, strict=True)))
    for (_, first_end, first), (_, second_end, second) in itertools.combinations(lines, 2):
        # Lines may run together only to one box.
        assert first_end == second_end or not set(map(tuple, first)) & set(map(tuple, second))
    assert sum(text.startswith("birth") for text in texts(diagram)) == 1
    assert "from every box but S, D" in texts(diagram)


def test_an_arrow_back_into_a_frame_ends_at_its_own_box():
    pairs = [*itertools.product("ABC", "UVWXYZ"), ("X", "B"), ("Y", "A"), ("Z", "A")]
    model = cm.Model(list(map(cm.Compartment, "ABCUVWXYZ")), [cm.Transition(f"to_{b}", a, b, 1) for a, b in pairs])
    lines = list(traced(model.diagram()))
    assert len(lines) == 9
    assert sorted((source, end) for sources, end, _ in lines for source in sources) == sorted(pairs)


def test_deaths_from_many_boxes_go_in_the_caption():
    diagram = cm.library.covid22().add(cm.Death("other", rate=0.001)).diagram()
    assert [text for text in texts(diagram) if "other" in text] == ["Out of the model: other from every box but D."]


@settings(max_examples=15)
@given(recipes(most_stratifications=1, instants=True), strategies.booleans())
def test_any_small_model_is_drawn_without_overlap(recipe, rates):
    diagram = recipe.model.diagram(by=[*recipe.model.strata, "stage"][:1], rates=rates)
    assert set(recipe.model.compartments()["compartment"]) <= set(texts(diagram))
    assert_nothing_overlaps(diagram)


def test_an_unreadably_large_diagram_is_refused():
    model = cm.library.sir().stratify(cm.Stratification("place", range(1000)))
    with pytest.raises(cm.ModelError, match="3,000 boxes would be unreadable"):
        model.diagram(by="place")


def test_a_diagram_is_saved_as_svg_with_its_names_escaped(tmp_path):
    diagram = cm.Model([cm.Compartment("<é&>")]).diagram()
    diagram.save(tmp_path / "model.svg")
    assert (tmp_path / "model.svg").read_text(encoding="utf-8") == diagram._repr_svg_()
    assert texts(diagram) == ["<é&>"]
    with pytest.raises(cm.InputError, match=r"must end in \.svg, \.pdf or \.png"):
        diagram.save(tmp_path / "model.jpg")


def test_a_png_has_the_boxes_where_the_svg_has_them_whatever_the_users_style(tmp_path):
    diagram = cm.library.sir().diagram()
    with matplotlib.rc_context({"savefig.bbox": "tight", "savefig.facecolor": "black", "text.usetex": True}):
        diagram.save(tmp_path / "model.png")
    image = imread(tmp_path / "model.png")
    scale = image.shape[1] / float(ElementTree.fromstring(diagram.svg).get("width"))
    assert scale * 96 > 300
    assert (image[0, 0] == 1).all()
    for box, (left, top, _, _) in zip(parts(diagram, "rect"), boxes(diagram), strict=True):
        pixel = image[round(scale * (top + 19)), round(scale * (left + 19))]
        assert matplotlib.colors.to_hex(pixel) == box.get("fill")


def test_a_pdf_is_vector_with_dollars_and_accents_as_they_are(tmp_path):
    cm.Model([cm.Compartment(r"$\no^^$ é Ж")]).diagram().save(tmp_path / "model.PDF")
    written = (tmp_path / "model.PDF").read_bytes()
    assert written.startswith(b"%PDF")
    assert b"/Subtype /Image" not in written
    assert b"/FontFile2" in written


def test_a_character_that_no_font_has_is_refused_and_spoils_no_file(tmp_path):
    (tmp_path / "model.png").write_text("earlier")
    with pytest.raises(cm.InputError, match="has the character '\U00017000'"):
        cm.Model([cm.Compartment("\U00017000")]).diagram().save(tmp_path / "model.png")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]
