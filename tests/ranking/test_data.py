"""Reading games. `SEASON` is one set of games, which every layout must give."""

from collections import Counter
import traceback

from hypothesis import given
from hypothesis import strategies as st
import numpy as np
import pandas as pd
import pytest

from numpyro_partitions._src.runs.fingerprints import format_1_fingerprint
from numpyro_partitions.data import Matches

# Ann beats Bo twice, Bo and Cy draw, and Cy loses to Ann. The first named is at home.
SIDES = ["Ann,Bo", "Ann,Bo", "Bo,Cy", "Cy,Ann"]
SEASON = {("Ann", "Bo"): 2, ("Ann", "Cy"): 1, frozenset(["Bo", "Cy"]): 1}
HOSTS = {"Ann": 2, "Bo": 1, "Cy": 1}


def games_of(m):
    """The wins by (winner, loser), and the draws by the set of both players."""
    games = Counter()
    for first, second, (wins, draws, losses) in zip(m.first, m.second, m.results, strict=True):
        a, b = m.players[first], m.players[second]
        games.update({(a, b): wins, (b, a): losses, frozenset([a, b]): draws})
    return +games


def hosts_of(m):
    return Counter(np.array(m.players)[np.repeat(m.first, m.results.sum(1) * m.at_home)])


def with_sides(header, cells):
    rows = [f"{sides},{own}" for sides, own in zip(SIDES, cells.split(), strict=True)]
    return "\n".join([header, *rows])


def read(tmp_path, text, **options):
    path = tmp_path / "games.csv"
    path.write_text(text)
    return Matches.from_table(path, **options)


def test_each_pair_is_counted_once(tmp_path):
    m = read(tmp_path, "Winner;Loser;Count\n007;7;2\n7 ;007;1,0\nNA;7;4\n007;7;1\nNA;007;0\n")
    assert m.players == ("007", "7", "NA")
    rows = np.stack([m.first, m.second, m.wins, m.total_count], 1)
    assert rows.tolist() == [[0, 1, 3, 4], [1, 2, 0, 4]]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("a,b,1\nb,b,1", "Row 2 sets 'b' against themself"),
        ("a,b,1\nb,a,-1", "Row 2 has -1 in 'count'"),
        ("a,b,1.5", "have half a game between them"),
        ("a,b,0.3", "Row 1 has 0.3 in 'count'"),
        ("a,b,1\nb,a,", "row 2 is empty"),
        ("a,b,1\na,b,many", "row 2 holds 'many'"),
        ("a,b,1\n,b,1", "Row 2 has no player in 'winner'"),
        ("a,b,0", "must sum"),
        ("a,b,3000000000", "must sum"),
    ],
)
def test_bad_rows(tmp_path, rows, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, f"winner,loser,count\n{rows}\n")


def test_named_columns_and_players():
    table = {"w": [1, 2], "l": [0, 1], "n": [5, 1]}
    m = Matches.from_table(table, winner="w", loser="l", count="n", players=range(3))
    assert m.wins.tolist() == [0, 0] and m.total_count.tolist() == [5, 1] and m.index(2) == 2
    with pytest.raises(ValueError, match="No column 'winner'"):
        Matches.from_table(table)
    with pytest.raises(ValueError, match="'2' is not among"):
        Matches.from_table(table, winner="w", loser="l", count="n", players=range(2))


def test_sets_that_never_meet():
    with pytest.warns(UserWarning, match="2 sets that never meet.*'a' with 'x'"):
        Matches.from_table({"winner": ["a", "b", "x"], "loser": ["b", "c", "y"]})


@pytest.mark.parametrize(
    ("header", "cells", "has_home"),
    [
        ("HomeTeam,AwayTeam,FTHG,FTAG,HTHG,HTAG", "2,1,0,1 10,9,0,0 0,0,0,0 1,3,1,0", True),
        ("home_team,away_team,away_score,home_score", "1,2 0,1 4,4 3,1", True),
        ("home,visitor,hgoal,vgoal", "2,1 1,0 0,0 1,3", True),
        ("Team 1,Team 2,FT", "2-1 10\u20139 0:0 1-3(1-0)", False),
        ("team1,team2,team1_score,team2_score", "2,1 1,0 0,0 1,3", False),
        ("Home,Away,xG,Score,xG", "1,3:2OT,1 1,(2)2-1(1),1 1,(4)1-1(3),1 1,0-1aet,1", True),
        ("R_fighter,B_fighter,Winner", "Red Red Draw Blue", False),
        ("Home,Away,Res", "H h D A", True),
        ("team1,team2,result", "H H D A", True),
        ("home,away,result", "1 1 X 2", True),
        ("player_a,player_b,winner", "A A draw B", False),
        ("left,right,winner", "left left tie right", False),
        ("model_a,model_b,winner", "model_a model_a tie(bothbad) model_b", False),
        (
            "model_a,model_b,winner_model_a,winner_model_b,winner_tie",
            "1,0,0 1,0,0 0,0,1 0,1,0",
            False,
        ),
        ("White,Black,Result", "1-0 1-0 ½-½ 0-1", True),
        ("player1,player2,score", "1 1.0 0.5 0", False),
        ("player1,player2,outcome", "1 1 0 -1", False),
        ("player1,player2,winner", "Ann ann Draw Ann", False),
        ("player1,player2,win1,win2,draws", "2,0,0 0,0,0 0,0,1 0,1,0", False),
        ("player1,player2,win1,win2", "1,0 1,0 0.5,0.5 0,1", False),
        ("team,opponent,result", "W W T L", False),
        ("home,away,winner,loser", "Ann,Bo Ann,Bo draw,draw Ann,Cy", True),
    ],
)
def test_two_sides_in_each_layout(tmp_path, header, cells, has_home):
    m = read(tmp_path, with_sides(header, cells))
    assert games_of(m) == SEASON
    assert hosts_of(m) == (HOSTS if has_home else {})


@pytest.mark.parametrize(
    "text",
    [
        "winner,loser,Draw\nAnn,Bo,FALSE\nAnn,Bo,\nBo,Cy,TRUE\nAnn,Cy,false",
        "winner,loser,tie,Freq\nAnn,Bo,0,2\nCy,Bo,1,1\nAnn,Cy,0,1\nBo,Ann,0,0",
        "winner,loser,wins,draws\nAnn,Bo,2,0\nCy,Bo,0,1\nAnn,Cy,1,0",
        "winner,loser,outcome\nAnn,Bo,won\nAnn,Bo,won\nBo,Cy,Draw\nAnn,Cy,won",
        "winner,loser,score\nAnn,Bo,4-6 6-3 7-6(2)\nAnn,Bo,0-1\nBo,Cy,½-½\nAnn,Cy,1-1 2-0",
        "Winner/tie,Loser/tie,PtsW,PtsL\nAnn,Bo,7,3\nAnn,Bo,9,0\nBo,Cy,20,20\nAnn,Cy,3,0",
        "loser\\winner,Ann,Bo,Cy\nBo,2,,½\nCy,1,½,",
        '"winner" "loser" "count"\n"1" "Ann" "Bo" 2\n"2" "Bo" "Cy" .5\n'
        '"3" "Cy" "Bo" .5\n"4" "Ann" "Cy" 1',
        "winner;loser;n\nAnn;Bo;2\nBo;Cy;0,5\nCy;Bo;0,5\nAnn;Cy;1",
        ",Cy,Ann,Bo\nAnn,1,-,2\nBo,0.5,0,x\nCy,99,,0.5",
        "Var1,Var2,Freq\nAnn,Ann,7\nBo,Bo,-\nCy,Cy,\nAnn,Bo,2\nAnn,Cy,1\nBo,Ann,NA\nBo,Cy,.5\nCy,Bo,.5",
    ],
)
def test_winners_and_matrices_in_each_layout(tmp_path, text):
    m = read(tmp_path, text)
    assert games_of(m) == SEASON and not m.has_home


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("winner,loser,count\nAnn,Bo,2\nBo,Cy,0.5\nAnn,Cy,1", "Each row of half a win"),
        ("winner,loser,draw\nAnn,Bo,n\nANN.,Bo,n\nBo,Cy,y\nAnn,Cy,n", r"'Ann' and 'ANN\.'"),
        (with_sides("home,away,hg,ag", "2,1 1,0 0,0 1,3") + "\nBo,Ann,,", "no result.* row 5"),
        (with_sides("home,away,hg,ag,result", "2,1,H 1,0,A 0,0,D 1,3,A"), "row 2.* disagrees"),
        (
            "winner,loser,winner_pts,loser_pts\nAnn,Bo,2,1\nAnn,Bo,2,0\nBo,Cy,1,1\nAnn,Cy,1,0",
            "equal scores",
        ),
        (
            with_sides("team1,team2,result,wins,losses", "W,1,0 W,2,0 D,0,2 L,0,1"),
            "'losses'. is not used",
        ),
        (with_sides("home,away,result,draw", "H,3.4 H,3.1 D,2 A,4"), "'draw' may change"),
        (with_sides("white,black,result", "1-0 1-0 1/2 0-1") + "\nCy,BYE,1-0", "against 'BYE'"),
        (with_sides("white,black,result", "1-0 1-0 1/2 0-1") + "\nCy,Bo,0-0", "no result"),
        (
            with_sides("home,away,hg,ag,status", "2,1, 1,0, 0,0, 1,3,") + "\nBo,Ann,0,0,Scheduled",
            "no result",
        ),
        (
            with_sides("player,opponent,color,result", "black,0-1 white,1-0 white,½ black,1-0"),
            "for White",
        ),
        (with_sides("home,away,result,weight", "H,1 H,2 D,1 A,1"), "'weight' may change"),
    ],
)
def test_what_is_doubtful_is_read_with_a_warning(tmp_path, text, message):
    with pytest.warns(UserWarning, match=message):
        assert games_of(read(tmp_path, text)) == SEASON


def test_games_from_both_views_count_once(tmp_path):
    rows = "Ann,Bo,W,H Ann,Bo,W,H Bo,Cy,D,H Cy,Ann,L,H Bo,Ann,L,A Bo,Ann,L,A Cy,Bo,D,A Ann,Cy,W,A"
    with pytest.warns(UserWarning, match="counted once"):
        m = read(tmp_path, "\n".join(["team,opponent,result,venue", *rows.split()]))
    assert games_of(m) == SEASON and hosts_of(m) == HOSTS


def test_who_is_at_home(tmp_path):
    guests_first = read(tmp_path, with_sides("Visitor,Home,Score", "2-1 1-0 0-0 1-3"))
    assert games_of(guests_first) == SEASON and hosts_of(guests_first) == {
        "Bo": 2,
        "Cy": 1,
        "Ann": 1,
    }
    assert games_of(read(tmp_path, with_sides("away,home,result", "A A D H"))) == SEASON
    text = with_sides("home,away,result,neutral", "H,no H,yes D,no A,yes")
    assert hosts_of(read(tmp_path, text)) == {"Ann": 1, "Bo": 1}
    grounds = with_sides("home,away,result,location", "H,Home H,Neutral D,Home A,Neutral")
    assert hosts_of(read(tmp_path, grounds)) == {"Ann": 1, "Bo": 1}
    guests = with_sides("team,opponent,result,is_home", "W,Y W,N D,Y L,N")
    assert hosts_of(read(tmp_path, guests)) == {"Ann": 2, "Bo": 2}
    assert not read(tmp_path, text, home=False).has_home
    text = with_sides("us,them,how", "2 2 1 0")
    named = read(tmp_path, text, sides=["us", "them"], result="how", outcomes=[2, 1, 0], home=True)
    assert games_of(named) == SEASON and hosts_of(named) == HOSTS


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (with_sides("team1,team2,result", "2 2 1 0"), "not clear who won.*`outcomes`"),
        (with_sides("team1,team2,winner", "0 0 1 1"), "not clear who won"),
        (with_sides("home,away,result", "H H D 01-Mar"), "Row 4 has '01-Mar'"),
        (with_sides("home,away,hg,ag", "2,1 1, 0,0 1,3"), "Row 2 has only one"),
        (with_sides("home,away,day", "1 2 3 4"), "`scores`, `wins` or `result`"),
        (",a,b\na,0,0.3\nb,0.7,0", "counts, not shares"),
    ],
)
def test_what_is_ambiguous_is_refused(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, text)


def test_unused_columns_are_known_by_their_cells_too(tmp_path):
    with pytest.warns(UserWarning, match="'type' speaks of draws"):
        read(tmp_path, "winner,loser,type\na,b,win\nb,a,draw")
    with pytest.warns(UserWarning, match="'total'. is not used.*`count`"):
        read(tmp_path, "winner,loser,total\na,b,5\nb,a,2")


def test_a_column_of_row_numbers_is_no_count(tmp_path):
    text = "n,winner,loser\n101,a,b\n102,a,b\n104,b,a"
    with pytest.warns(UserWarning, match="'n' may change"):
        assert read(tmp_path, text).total_count.tolist() == [3]
    assert read(tmp_path, text, ignore="n").total_count.tolist() == [3]


def test_spellings_that_play_each_other_are_two_players():
    with pytest.warns(UserWarning, match="'a' and 'A' play each other"):
        assert Matches.from_table({"winner": ["a", "b"], "loser": ["A", "a"]}).num_players == 3


def test_a_labelled_matrix_is_aligned():
    wins = pd.DataFrame([[0, 2, 1], [0, 0, 0.5], [0, 0.5, 0]], *[["Ann", "Bo", "Cy"]] * 2)
    assert games_of(Matches.from_table(wins[["Cy", "Ann", "Bo"]])) == SEASON
    games = pd.DataFrame({"winner": list("aab"), "loser": list("bcc")})
    for crossed in pd.crosstab(games.winner, games.loser), pd.crosstab(games.loser, games.winner):
        assert games_of(Matches.from_table(crossed)) == games_of(Matches.from_table(games))


def test_a_checkpoint_of_format_1_knows_its_games():
    m = Matches.from_table({"winner": ["a", "b"], "loser": ["b", "c"]})
    as_released = [np.array(column) for column in ([0, 1], [1, 2], [1, 1], [1, 1])]
    assert format_1_fingerprint(m) == format_1_fingerprint(as_released)


PAIRS = st.permutations(["Ann", "Bo Li", "007", "Zoë, jr"]).map(lambda names: names[:2])
GAMES = st.lists(st.tuples(PAIRS, st.integers(0, 3), st.integers(0, 3)), min_size=1, max_size=12)


def written(games, style):
    columns = {"home": [a for (a, _), *_ in games], "away": [b for (_, b), *_ in games]}
    goals = np.array([scores for _, *scores in games])
    if style == "goals":
        return pd.DataFrame(columns | {"hg": goals[:, 0], "ag": goals[:, 1]})
    if style == "score":
        return pd.DataFrame(columns | {"score": [f"{a} - {b}" for a, b in goals]})
    return pd.DataFrame(columns | {"result": [style[np.sign(b - a) + 1] for a, b in goals]})


STYLES = st.sampled_from(["goals", "score", "HDA", "1X2", "WDL"])


@pytest.mark.filterwarnings("ignore:The players form")
@given(GAMES, STYLES)
def test_written_games_read_back(tmp_path_factory, games, style):
    wanted = Counter(
        frozenset([a, b]) if x == y else (a, b) if x > y else (b, a) for (a, b), x, y in games
    )
    m = read(tmp_path_factory.getbasetemp(), written(games, style).to_csv(index=False))
    assert games_of(m) == wanted and hosts_of(m) == Counter(a for (a, _), *_ in games)


@pytest.mark.filterwarnings("ignore::UserWarning")
@given(GAMES, STYLES, st.floats(0, 1), st.text(',"\n-1.x', max_size=4))
def test_damaged_games_give_our_own_error(tmp_path_factory, games, style, place, junk):
    text = written(games, style).to_csv(index=False)
    cut = int(place * len(text))
    try:
        m = read(tmp_path_factory.getbasetemp(), text[:cut] + junk + text[cut + 2 :])
    except ValueError as error:
        assert "numpyro_partitions" in traceback.extract_tb(error.__traceback__)[-1].filename
    else:
        assert 0 < m.results.sum() <= len(games) + junk.count("\n")
