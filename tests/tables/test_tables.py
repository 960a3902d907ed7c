"""Tables as people and spreadsheets save them."""

import re
import tracemalloc
import unicodedata

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mdp_cases import assert_same_model, quick
from numpy.testing import assert_array_equal

from jaxq import MDP, mdps, solve
from jaxq.tables import limits

pytestmark = pytest.mark.filterwarnings("error", "ignore:No discount was found")

HEADER = "state,action,next_state,probability,cost"
CLEAN = """\
state,action,next_state,probability,cost,terminal
Zürich,wait,Zürich,0.75,1.5,0
Zürich,wait,New York,0.25,-2.25,0
Zürich,go on,Genève,1,1250.5,0
Genève,wait,New York,1,12000,0
New York,go on,Zürich,0.125,3,1
New York,go on,New York,0.875,-4,0
"""
EXPECTED = MDP.from_outcomes(
    [[[0.75, 0.25], [1, 0]], [[1, 0], [0, 0]], [[0, 0], [0.125, 0.875]]],
    [[[0, 2], [1, 0]], [[2, 0], [0, 0]], [[0, 0], [0, 2]]],
    [[[1.5, -2.25], [1250.5, 0]], [[12000, 0], [0, 0]], [[0, 0], [3, -4]]],
    terminal=[[[0, 0], [0, 0]], [[0, 0], [0, 0]], [[0, 0], [1, 0]]],
    allowed=[[1, 1], [1, 0], [0, 1]],
    state_names=["Zürich", "Genève", "New York"],
    action_names=["wait", "go on"],
)


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "model.csv"

    def load(content, **options):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return mdps.load(path, **options)

    return load


def swap(text, *pairs):
    for old, new in zip(pairs[::2], pairs[1::2], strict=True):
        assert old in text
        text = text.replace(old, new)
    return text


def each_line(change):
    return "".join(change(line) + "\n" for line in CLEAN.splitlines())


def headed(header):
    return header + CLEAN[CLEAN.index("\n") :]


SEMICOLONS = swap(CLEAN, ",", ";", ".", ",")
MESSY = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "utf-16 big-endian": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "Excel's Unicode text": swap(CLEAN, ",", "\t", "\n", "\r\n").encode("utf-16"),
    "decomposed accents": CLEAN.replace("Zürich", unicodedata.normalize("NFD", "Zürich"), 2),
    "carriage returns": swap(CLEAN, "\n", "\r"),
    "no final newline": CLEAN.rstrip(),
    "semicolons and decimal commas": SEMICOLONS,
    "sep line": "sep=;\n" + SEMICOLONS,
    "points between thousands": swap(SEMICOLONS, "12000", "12.000", "1250,5", "1.250,5"),
    "spaces between thousands": swap(SEMICOLONS, "12000", "12\u202f000", "1250,5", "1 250,5"),
    "commas between thousands": swap(CLEAN, "12000", '"12,000"', "1250.5", '"$1,250.50"'),
    "percentages": swap(CLEAN, "0.75", "75%", "0.25", "25 %", "0.125", "12.5%"),
    "percent in the header": swap(
        CLEAN,
        *("probability", "Probability (%)", ",1,", ",100,", "0.75", "75", "0.25", "25"),
        *("0.125", "12.5", "0.875", "87.5"),
    ),
    "fractions": swap(CLEAN, "0.75", "3/4", "0.25", "¼", "1.5", "1 1/2", "0.125", "=1/8"),
    "negatives": swap(CLEAN, "-2.25", "(2.25)", "-4", "−4"),
    "exponents": swap(CLEAN, "12000", "1.2E+04"),
    "flags": swap(CLEAN, ",3,1", ",3,TRUE", ",0\n", ",False\n"),
    "short rows": swap(CLEAN, ",0\n", "\n"),
    "header case and spacing": headed(" State , ACTION,Next State,Probability,Cost ($),Terminal"),
    "header synonyms": headed("s,a,s',p,cost,done"),
    "header as a comment": "# " + CLEAN,
    "title": "Travel: state, action and cost,,,\n\nPrepared 2024-01-02\n" + CLEAN,
    "title with an open quote": '"12 inch pipes\n' + CLEAN,
    "empty rows": swap(CLEAN, "\n", "\n\n,,,,,\n  \n"),
    "comments": swap(CLEAN, "Genève,wait", "# from here, west\nGenève,wait"),
    "repeated header": swap(CLEAN, "Genève,wait", HEADER + ",terminal\nGenève,wait"),
    "row of totals": CLEAN + "Total,,,4,13248.75,\n",
    "spaces around cells": swap(CLEAN, ",", " ,\xa0"),
    "all quoted": each_line(lambda line: '"' + line.replace(",", '","') + '"'),
    "trailing separator": each_line(lambda line: line + ","),
    "empty first column": each_line(lambda line: "," + line),
    "columns reversed": each_line(lambda line: ",".join(line.split(",")[::-1])),
    "other spellings": headed("idstatefrom,idaction,idstateto,p,cost,is_done"),
    "Markdown": each_line(lambda line: f"| {line.replace(',', ' | ')} |").replace(
        "\n", "\n|" + "---|" * 6 + "\n", 1
    ),
}


@pytest.mark.parametrize("content", MESSY.values(), ids=MESSY)
def test_a_messy_table_gives_the_clean_model(load, content):
    assert_same_model(load(content), EXPECTED)


def test_code_pages(load):
    with pytest.warns(UserWarning, match="Line 2 is not utf-8 text.*Windows-1252") as caught:
        assert_same_model(load(CLEAN.encode("cp1252")), EXPECTED)
    assert caught[0].filename == __file__
    assert_same_model(load(CLEAN.encode("cp1252"), encoding="cp1252"), EXPECTED)
    russian = f"{HEADER}\nдом,ждать,дом,1,2".encode("cp1251")
    assert load(russian, encoding="cp1251").state_names == ("дом",)
    with pytest.raises(ValueError, match="Line 2 is not utf-8 text"):
        load(russian, encoding="utf-8")
    with pytest.raises(ValueError, match="no text encoding named 'ansii'"):
        load(russian, encoding="ansii")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (swap(CLEAN, "0.75", "0.65"), r"Lines 2, 3: .* state 'Zürich', action 'wait' sum to 0\.9,"),
        ("Title\n\n" + swap(CLEAN, "0.125", "-0.125"), r"Line 8: the probability -0\.125"),
        (swap(CLEAN, "0.75", "75"), "Line 2: the probability 75 .* % sign"),
        (swap(CLEAN, "0.25", "NaN"), "Line 3: probability: 'NaN' is not a finite number"),
        (swap(CLEAN, "0.25", ""), "Line 3: probability: the cell is empty"),
        (swap(CLEAN, "0.25", "4-Jan"), "Line 3: probability: '4-Jan' is a date"),
        (swap(CLEAN, "0.25", "1/0"), "Line 3: probability: '1/0' is not a number"),
        (swap(CLEAN, "12000", "#DIV/0!"), "Line 5: cost: '#DIV/0!' is not a number"),
        (swap(CLEAN, "12000", "inf"), "Line 5: cost: .* leave out its rows"),
        (swap(CLEAN, "12000", "1 " * 9999), r"Line 5: cost: '(1 )+\.\.\.' is not a number"),
        (swap(CLEAN, "1250.5", "1,250.5"), "Line 4: there are more cells than the header's 6"),
        (swap(CLEAN, ",3,1", ",3,maybe"), "Line 6: terminal: 'maybe' is neither"),
        (swap(CLEAN, "Genève,wait", ",wait"), "Line 5: state: the cell is empty"),
        (swap(CLEAN, "Genève,1", "Geneva,1"), "Line 4: next_state 'Geneva' .* Is it 'Genève'"),
        (swap(CLEAN, "Genève,wait", '"Genève,wait'), "Line 5: .* quotation mark"),
        (f"{HEADER}\n0,0,0,1,1.234".replace(",", ";"), r"Line 2: cost: '1\.234' is ambiguous"),
        (f'{HEADER}\n0,0,0,1,"1,234"', "Line 2: cost: '1,234' is ambiguous"),
        (f"{HEADER}\n0,0,0,100%,1.500 €".replace(",", "\t"), "cost: '1.500 €' is ambiguous"),
        (f"{HEADER}\nok,run,ok,0.996,0", "Line 2: .* sum to 0.996, .* rounding cannot explain"),
        (f"{HEADER}\nok,run,ok,1,-", "Line 2: cost: '-' is not a number. Write 0"),
        (headed("state,action,next_state,chance,cost"), "Line 1: .* no column for probability"),
        (headed(HEADER + ",reward"), "Line 1: .* both cost and reward"),
        (headed(HEADER + ",Cost"), "Line 1: two columns are headed 'cost'"),
        ("# discount,95\n" + CLEAN, r"Line 1: discount must lie in \[0, 1\]"),
        (f"{HEADER},initial\n0,0,0,1,2,1\n0,1,0,1,2,0.5", r"Line 3: initial is 0\.5"),
        (HEADER, "a header but no rows"),
        ("", "no header"),
        ("0,0,0,1,2", "no header"),
        ("#" + " " * 10**5 + "(" * 10**5, "no header"),
        ("x" * 2**20, "Line 1 is past the limit"),
        (b"PK\x03\x04", "Save the sheet as CSV"),
    ],
    ids=lambda value: repr(value[-24:]),
)
def test_a_wrong_table_names_the_line_and_the_cause(load, content, message):
    with pytest.raises(ValueError, match=r"model\.csv: .*" + message):
        load(content)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (swap(CLEAN, "Genève,wait", "Genève,Wait"), "'wait' and 'Wait' are read as two actions"),
        (swap(CLEAN, "Zürich,go", "Zürihc,go"), "state 'Zürihc', and 'Zürich' lacks"),
        (headed(HEADER + ",termnal"), "'termnal' is ignored. Is it 'terminal'"),
        ("We use a discount of 0.95\n" + CLEAN, "Line 1 mentions a discount"),
        (f"{HEADER},discount\n0,0,0,1,2,15", "'discount' is ignored"),
        ("Discount: 5%\n" + CLEAN, r"factor of 0.05. If it is a rate of interest, write 0.9524"),
        (CLEAN, "No discount was found, so 0.9 is used. Pass `discount`"),
        (each_line(lambda line: line + ',"note, or two"'), "'note, or two' is ignored"),
        (headed(HEADER + ",finished"), "'finished' is ignored. To have one read, .* `names`"),
        (CLEAN + "Genève,go on,Zürich,0,1,0", "Line 8: .* 'go on' are all 0, so it is forbidden"),
        (swap(CLEAN, "0.25", "0.246"), "'Zürich', action 'wait' sum to 0.996, which the rounding"),
        (f"{HEADER}\n0,0,0,1,1.500".replace(",", "\t"), "'1.500' is ambiguous.* read as a decimal"),
        (f"{HEADER}\n0,0,0,1,1.500 €", "'1.500 €' is ambiguous.* read as a decimal"),
        (CLEAN + "# discount,0.95", "Line 8 mentions a discount"),
        ("# format_version,1\n# actions,wait,go\n" + CLEAN, "lists 'go', .* lacks 'go on'"),
    ],
    ids=lambda value: repr(value[-24:]),
)
def test_a_likely_slip_gets_a_warning(load, content, message):
    with pytest.warns(UserWarning) as caught:  # noqa: PT030
        load(content)
    assert [each.filename for each in caught if re.search(message, str(each.message))] == [__file__]


@pytest.mark.parametrize(
    "line",
    [
        "# discount,0.95,,",
        "Discount: 95%",
        "gamma = 0,95",
        "# discount 0.95",
        "γ:,.95",
        "Gamma\t.95",
        "# beta,0.95",
        "discount_factor: 0.95",
    ],
)
@pytest.mark.parametrize("body", [CLEAN, SEMICOLONS, swap(CLEAN, ",", "\t")], ids=",;t")
def test_settings_above_the_header(load, line, body):
    mdp = load(f"Gamma 2 pumps\n{line}\nTime limit: 1,000\n{body}")
    assert (mdp.discount, mdp.time_limit) == (0.95, 1000)


def test_the_rest_of_the_file_settles_a_mark_that_could_be_either(load):
    text = "state;action;next_state;probability;cost\n0;0;0;1;1.234\n0;1;0;1;"
    assert_array_equal(load(text + "0.5").expected_costs, [[1.234, 0.5]])
    assert_array_equal(load(text + "0,5").expected_costs, [[1234, 0.5]])


@quick(60)
@given(
    st.integers(-(10**11), 10**11),
    st.sampled_from([",.", ".,", " ,", "'.", "\xa0,"]),
    st.sampled_from(["{}", "{} €", "£{}", " {} "]),
)
def test_money_in_any_locale(load, cents, marks, dress):
    text = dress.format(f"{cents / 100:,.2f}".translate(str.maketrans(",.", marks)))
    mdp = load(f"{HEADER.replace(',', ';')}\n0;0;0;1;{text}")
    assert mdp.costs.item() == cents / 100


def test_whole_numbers_go_by_value_in_any_row_order(load):
    mdp = load(f"{HEADER}\n1,1,0,1,4\n1.0,0,1,1,3\n0,0,1,1,2")
    assert (mdp.state_names, mdp.action_names) == (None, None)
    assert_array_equal(mdp.expected_costs, [[2, 0], [3, 4]])
    mdp = load(f"{HEADER}\n1000000000000,1,2,1,4\n2,1,2,1,3")
    assert (mdp.state_names, mdp.action_names) == (("2", "1000000000000"), ("1",))


def test_thirds_and_repeated_successors(load):
    mdp = load("state,action,next_state,probability,reward\n" + "a,b,a,0.333,3\n" * 3)
    assert mdp.rewards
    np.testing.assert_allclose(mdp.probabilities, [[[1 / 3] * 3]])
    np.testing.assert_allclose(solve(mdp).values, -30)


def test_an_end_needs_no_rows_and_is_not_a_start(load):
    mdp = load(f"{HEADER},terminal\na,go,goal,1,2,yes\nb,go,,1,3,yes")
    assert mdp.state_names == ("a", "b", "goal")
    assert_array_equal(mdp.initial, [0.5, 0.5, 0])
    assert_array_equal(solve(mdp).values, [2, 3, 0])


def test_initial_may_be_given_once_for_a_state(load):
    mdp = load(f"{HEADER},initial\n0,0,1,1,0,\n0,1,1,1,0,25%\n1,0,2,1,0,0.75\n2,0,2,1,0,")
    assert_array_equal(mdp.initial, [0.25, 0.75, 0])


@pytest.mark.parametrize("heading", ["discount", "Discount factor", "beta", "gamma"])
@pytest.mark.parametrize("second", ["0.95", "", "NA"])
def test_a_column_may_give_the_discount(load, heading, second):
    assert load(f"{HEADER},{heading}\n0,0,0,1,2,0.95\n0,1,0,1,2,{second}").discount == 0.95


def test_a_beta_that_cannot_be_a_discount_is_not_one(load):
    assert load(f"beta = 2.5\ngamma = 0.5\nbeta = 0.1\n{CLEAN}").discount == 0.5


def test_is_done_ends_the_episode(load):
    rows = "a,go,b,1,1,0\nb,go,a,0.5,0,0\nb,go,a,0.5,10,1"
    mdp = load(f"state,action,next_state,probability,reward,is_done\n{rows}", discount=0.9)
    np.testing.assert_allclose(-solve(mdp).values, [9.244, 9.160], atol=5e-4)


@pytest.mark.parametrize("zero", [" $-   ", " -   € ", " -   ", "$-??", "£-"])
def test_the_accounting_formats_dash_is_zero(load, zero):
    assert_array_equal(load(f"{HEADER}\n0,0,0,1,{zero}\n0,1,0,1, $5.00 ").expected_costs, [[0, 5]])


def test_decimal_commas_settle_money_in_a_comma_separated_file(load):
    mdp = load(f'{HEADER}\n0,0,0,"0,5",1.500 €\n0,0,0,"0,5",900 €')
    assert mdp.expected_costs.item() == 1200


class TestRowsThatStartWithAHash:
    def test_a_state_that_is_led_to_is_kept(self, load):
        mdp = load(f"{HEADER}\n# 1,go,# 2,1,1\n# 2,go,# 1,1,2")
        assert mdp.state_names == ("# 1", "# 2")

    def test_a_state_that_stands_alone_is_kept(self, load):
        with pytest.warns(UserWarning, match="Line 2: '# 1' is read as a state's name"):
            mdp = load(f"{HEADER}\n# 1,go,b,1,1\nb,go,b,1,2", discount=0.5)
        assert_array_equal(solve(mdp).values, [3, 4])
        assert_same_model(load(f"{HEADER}\n'# 1,go,b,1,1\nb,go,b,1,2", discount=0.5), mdp)

    @pytest.mark.parametrize(
        "row", ["# Genève,fly,Zürich,1,9,0", "# Bern,wait,Bern,1,9,0", "# Bern,wait,Zürich,0.5,9,0"]
    )
    def test_a_row_that_is_switched_off_stays_off(self, load, row):
        with pytest.warns(UserWarning, match="Line 8: .* skipped as a comment"):
            assert_same_model(load(CLEAN + row), EXPECTED)


def test_one_wide_row_takes_no_more_than_its_stated_size(load):
    states = 2000
    rows = [f"0,0,{s},{1 / states},0" for s in range(states)]
    rows += [f"{s},0,0,1,1" for s in range(1, states)]
    tracemalloc.start()
    try:
        values = solve(load("\n".join([HEADER, *rows]), discount=0)).values
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert values.sum() == states - 1
    assert peak < 1.25 * 21 * states**2


def test_a_saved_table_survives_a_european_spreadsheet(load, tmp_path):
    mdps.save(mdp := EXPECTED.with_discount(0.95), path := tmp_path / "model.csv")
    text = re.sub(r"\.0\b", "", path.read_text("utf-8-sig"))
    assert_same_model(load(swap(text, ",", ";", ".", ",")), mdp)


def test_too_many_lines_are_refused_before_any_is_read(load):
    with pytest.raises(ValueError, match="limit is 10,000,000 lines"):
        load("\n" * (limits.MAX_LINES + 1))
