from hypothesis import given, settings
from hypothesis import strategies as st
import pytest

from numpyro_partitions._src.networks.design import GraphDesign
from numpyro_partitions._src.networks.formula import parse_terms
from numpyro_partitions.terms import graph
from tests.networks.helpers import random_networks
from tests.networks.test_files import assert_is_our_own

NETWORKS = random_networks([5, 6], directed=False)
WRITTEN = {
    "edges": graph.edges(),
    "Triangle()": graph.triangle(),
    "nodecov(x)": graph.nodecov("x"),
    "absdiff(attr = 'x')": graph.absdiff("x"),
    'nodematch("g", diff = TRUE)': graph.nodematch("g", diff=True),
    "nodefactor(g, levels=c(a, 'b'))": graph.nodefactor("g", ["a", "b"]),
    "kstar(2:3)": graph.kstar(2, 3),
    "degree(c(1, 3))": graph.degree(1, 3),
    "gwesp(.5, fixed=TRUE)": graph.gwesp(0.5),
    "offset(edgecov(W), -1e-1)": graph.offset(graph.edgecov("W"), -0.1),
    "constraint(isolates, max = 0)": graph.constraint(graph.isolates(), max=0),
}
SEEDED = settings(max_examples=60, deadline=None, derandomize=True)


@SEEDED
@given(
    st.lists(st.sampled_from(list(WRITTEN)), max_size=4),
    st.sampled_from(["+", " +\n "]),
    st.sampled_from(["", "~", "net ~ "]),
)
def test_a_formula_gives_its_terms(parts, plus, start):
    parts = ["edges", *parts]
    found, expected = (
        GraphDesign.of(NETWORKS, terms)
        for terms in (parse_terms(start + plus.join(parts)), [WRITTEN[part] for part in parts])
    )
    assert found.names == expected.names
    for ours, theirs in zip(
        found.evaluate(NETWORKS.adjacency), expected.evaluate(NETWORKS.adjacency), strict=True
    ):
        assert ours.tolist() == theirs.tolist()


@settings(SEEDED, max_examples=300)
@given(
    st.sampled_from(list(WRITTEN)),
    st.integers(0, 30),
    st.integers(0, 5),
    st.text("()+,=:'~ -.1ec", max_size=3),
)
def test_a_damaged_formula_is_read_or_gets_our_own_error(text, start, length, patch):
    try:
        GraphDesign.of(NETWORKS, parse_terms(text[:start] + patch + text[start + length :]))
    except ValueError as error:
        assert_is_our_own(error)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("edges + nodecv(x)", "no term 'nodecv'. Did you mean 'nodecov'"),
        ("edges triangle", r"needs '\+' in place of 'triangle'"),
        ("nodecov(net worth)", "needs quotes"),
        ("nodecov", "`nodecov` takes attribute, mode"),
        ("nodecov(log(x))", r"`log\(...\)` cannot be an argument"),
        ("gwesp(0.5, fixed=FALSE)", "cannot be estimated"),
        ("offset(edges)", "needs its coefficient"),
        ("kstar(1:1000000000)", "at most 100"),
        ("offset(" * 2000, "too many brackets"),
        ("__import__('os')", "no term '__import__'"),
    ],
)
def test_mistakes_are_named(formula, message):
    with pytest.raises(ValueError, match=message):
        parse_terms(formula)
