import csv

import numpy as np
import pytest
from mdp_cases import assert_same_model

from jaxq import MDP, mdps
from jaxq.tables import limits

pytestmark = pytest.mark.filterwarnings("error")


def named(names):
    return MDP(np.ones((1, len(names), 1)), np.zeros((1, len(names))), action_names=names)


def test_names_stay_text_in_a_spreadsheet(tmp_path):
    risky = ["=1+1", "+1", "-x", "@SUM(A1)", "\t=1", "\r=1", " =1", "007", "1e5", "1/2", "3-4"]
    risky += [
        "NA",
        "None",
        "inf",
        "MARCH1",
        "Sep 2",
        "TRUE",
        "#N/A",
        "(5)",
        "$5",
        "5%",
        "12:30",
        "＝1",
    ]
    plain = ["low", "may", "s1", "été", "12", "-3"]
    mdps.save(mdp := named(risky + plain), path := tmp_path / "model.csv")
    assert path.read_bytes().startswith(b"\xef\xbb\xbf")  # or Excel garbles the accents
    with path.open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.reader(file))
    written = ["'" + name for name in risky] + plain
    assert [row[1] for row in rows[1:]] == written
    assert_same_model(mdps.load(path), mdp)


def test_a_table_that_would_not_load_is_not_written(tmp_path, monkeypatch):
    path = tmp_path / "model.csv"
    with pytest.raises(ValueError, match="characters in a table's name"):
        mdps.save(named(["x" * 200_000]), path)
    monkeypatch.setattr(limits, "MAX_LINES", 10)
    with pytest.raises(ValueError, match="lines in a table"):
        mdps.save(mdps.baird(), path)
    assert not path.exists()
