import numpy as np
import pandas as pd
import pytest

from compartmental import InputError
from compartmental.contacts import read_contacts
from compartmental.tables import AmbiguousFileError

RATES = [[1.5, 2.5], [3.5, 4.5]]
LONG = "age_group_from,age_group_to,contacts\n20+,0-19,3.5\n0-19,0-19,1.5\n0-19,20+,2.5\n20+,20+,4.5\n"
SQUARE = '"","[0,20)","20+"\n"[0,20)",1.5,2.5\n"20+",3.5,4.5\n'


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "m.csv").write_text(text)
        return read_contacts(tmp_path / "m.csv", **options)

    return read


@pytest.mark.parametrize(
    "text",
    [
        LONG,
        SQUARE,
        "Contacts at home\n\n" + SQUARE,
        ";0-19;20+\n0-19;1,5;2,5\n20+;3,5;4,5\n",
        "20+,0-19,,remark\n4.5,3.5,20+,x\n2.5,1.5,0-19,y\n",
        "0-19,20+\n0-19,1.5,2.5\n20+,3.5,4.5\n",
        "0-19,20+\n1.5,2.5\n3.5,4.5\n",
        "0-19,1.5,2.5\n20+,3.5,4.5\n",
        "age,0,20\n0,1.5,2.5\n20,3.5,4.5\n",
        ",V1,V2\n1,1.5,2.5\n2,3.5,4.5\n",
        "0,1\n1.5,2.5\n3.5,4.5\n",
        "1.5,2.5\n3.5,4.5\n",
        "contact,0-19,20+\n0-19,1.5,3.5\n20+,2.5,4.5\n",
    ],
)
def test_every_layout_gives_the_participant_in_rows(read, text):
    matrix = read(text, participant="rows", ages=[0, 20])
    assert matrix.to_numpy().tolist() == RATES
    assert (matrix.index.name, list(matrix.index), list(matrix.columns)) == ("participant", [0, 20], [0, 20])


def test_the_participants_axis_is_asked_for_only_where_it_does_not_show(read):
    with pytest.raises(AmbiguousFileError, match=r"m.csv does not show.*participant"):
        read(SQUARE)
    assert read(SQUARE, participant="columns").T.to_numpy().tolist() == RATES
    assert read(LONG, participant="columns").to_numpy().tolist() == RATES


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1.5,2.5\n3.5,4.5\n", "does not label its 2 age groups"),
        (LONG.rsplit("\n", 2)[0], "no row for the contacts of age 20 with age 20"),
        (LONG + "20+,20+,9\n", "row 6.*repeats a pair"),
        (LONG.replace("2.5", "-1"), "row 4.*zero or more"),
        (SQUARE.replace("4.5", "NA"), "row 3.*zero or more"),
        (SQUARE.rsplit("\n", 2)[0], "not a contact matrix"),
        (",0-19,20+,NA\n0-19,1,2,3\n20+,3,4,5\n", "unknown ages"),
        (",0-19,20+\n0-29,1,2\n30+,3,4\n", "must agree"),
        ("date,deaths\n2020-01-01,1\n2020-01-02,2\n", "m.csv"),
        ("just words\nand more\n", "not a contact matrix"),
    ],
)
def test_a_faulty_matrix_is_refused(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text, participant="rows")


def test_one_matrix_is_picked_from_a_long_file_of_many(read):
    keys = [["AAA", "BBB"], ["rural", "overall"], ["home", "others"], ["0 to 74", "75+"], ["0 to 74", "75+"]]
    names = ["iso3c", "setting", "location_contact", "age_cotactee", "age_contactor"]
    text = pd.Series(range(32), pd.MultiIndex.from_product(keys, names=names), name="mean_number_of_contacts").to_csv()
    assert read(text, country="bbb", place="other").to_numpy().tolist() == [[28, 30], [29, 31]]
    assert read(text, country="AAA", place="home", setting="rural").to_numpy().tolist() == [[0, 2], [1, 3]]
    with pytest.raises(AmbiguousFileError, match="`place` to 'home' or 'others'"):
        read(text, country="AAA")


def test_a_workbook_of_one_other_country_is_refused(tmp_path):
    pd.DataFrame(np.ones((16, 16))).to_excel(tmp_path / "m.xlsx", sheet_name="Peru", header=False, index=False)
    with pytest.raises(InputError, match="another country's"):
        read_contacts(tmp_path / "m.xlsx", country="Chile", participant="rows")


@pytest.mark.parametrize("place", ["home", "school", "work", "other", "all"])
def test_conmat_files_match_a_plain_reading(shared, place):
    long, square = (shared / f"formats/conmat/{name}.csv" for name in (f"long_FRA_{place}", f"square_FRA_{place}_2015"))
    np.testing.assert_allclose(read_contacts(long), pd.read_csv(long)["contacts"].to_numpy().reshape(5, 5))
    np.testing.assert_allclose(read_contacts(square, participant="columns"), pd.read_csv(square, index_col=0).T)


@pytest.mark.parametrize("name", ["home", "school", "work", "other_locations", "POLYMOD_matrix_no-header"])
def test_socialmixr_files_match_a_plain_reading(shared, name):
    path = shared / f"formats/socialmixr/{name}.csv"
    expected = np.loadtxt(path, delimiter=",") if "no-header" in name else pd.read_csv(path, index_col=0)
    np.testing.assert_allclose(read_contacts(path, participant="rows", ages=[0, 5, 18, 30, 40, 50, 60, 70]), expected)


@pytest.mark.filterwarnings("ignore:Workbook contains no default style")
@pytest.mark.parametrize("name", ["home_1", "work_1", "school_1", "other_locations_1", "school_2"])
def test_prem_workbooks_keep_their_youngest_group(shared, name):
    path = shared / f"formats/prem/MUestimates_{name}.xlsx"
    for country, expected in pd.read_excel(path, sheet_name=None, header=0 if name.endswith("1") else None).items():
        matrix = read_contacts(path, country=country)
        np.testing.assert_allclose(matrix, expected)
        assert list(matrix.index) == list(range(0, 80, 5))


def test_prems_long_file_is_not_transposed(shared):
    path = shared / "formats/prem/synthetic_contacts_IDN_urban_all.csv"
    np.testing.assert_allclose(read_contacts(path), pd.read_csv(path).iloc[:, -1].to_numpy().reshape(16, 16, order="F"))


@pytest.mark.parametrize("text", ["1,2\n0-14,1,2,3\n", "1\n2\n", "1,2\n" + "1," * 20_000 + "\n"], ids=len)
def test_rows_that_make_no_square_are_refused(tmp_path, text):
    (tmp_path / "home.csv").write_text(text, encoding="utf-8")
    with pytest.raises(InputError, match="not a contact matrix"):
        read_contacts(tmp_path / "home.csv", participant="rows")


def test_whole_ages_may_be_written_with_decimals(tmp_path):
    (tmp_path / "home.csv").write_text("age,0.00000,15.00000\n0.00000,1,2\n15.00000,3,4\n", encoding="utf-8")
    assert read_contacts(tmp_path / "home.csv", participant="rows").loc[15].to_dict() == {0: 3, 15: 4}
