"""Graph files: each format's quirks, malformed files, and fuzzing."""

import subprocess
import sys
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cofield as cf

BANNER = "%%MatrixMarket matrix"
# Each holds the chain 1 - 2 - 4, and the island 3 if the format can.
SAMPLES = {
    "old.gal": "4\n1 1\n2\n2 2\n1 4\n3 0\n\n4 1\n2\n",
    "new.gal": "0 4 my map id\n1 1\n2\n2 3\n4 1 4\n3 0\n4 1\n2",
    "map.gwt": "1 4 map id\n1 2 1\n2 1 1\n2 4 1\n4 2 1\n",
    "map.graph": "4\n1 1 2\n2 2 1 4\n3 0\n4 1 2\n",
    "stream.dat": "# a map\n4 4 1\n2 3 0 2 # the middle\n2 1\n4 1 1 2",
    "bugs.txt": "list(num = c(1, 2, 0, 1),\nadj = c(\n2,\n1, 4,\n\n2\n),\nsumNumNeigh = 4)\n",
    "model.txt": "# num = 9\nlist(N=4, weights=c(1,1,1,1.0), adj=c(2L,1L,4L,2L), E.num=c(3), num=c(1,2,0,1))",
    "comma.csv": "from,to\n1,2\n2,1\n2,4\n",
    "semicolon.csv": "1;2\n4;2\n",
    "tabs.txt": "1\t2\n2\t4\n",
    "r.csv": '"","i","j"\n"1",1,2\n"2",2,4\n',
    "pandas.csv": ",0,1\n0,1,2\n1,2,4\n",
    "columns.csv": "# a map\nweight,note,target,source\n1,x,2,1\n1,y,2,4e+00\n",
    "pattern.mtx": f"{BANNER} coordinate pattern symmetric\n% a map\n4 4 2\n2 1\n4 2\n",
    "general.mtx": f"{BANNER} coordinate real general\n4 4 4\n1 2 1\n2 1 1.0\n2 4 1\n4 2 1e0\n",
    "dense.mtx": f"{BANNER} array integer symmetric\n4 4\n0\n1\n0\n0\n0\n0\n1\n0\n0\n0\n",
}
CHAIN = cf.Graph.from_edges([(1, 2), (2, 4)], ids=[1, 2, 3, 4])
SAVED_AS = [
    lambda text: text.encode(),
    lambda text: text.encode("utf-8-sig"),
    lambda text: text.encode("utf-16"),
    lambda text: text.encode("utf-16-be"),
    lambda text: text.replace("\n", "\r\n").encode("utf-16-le"),
    lambda text: text.replace("\n", "\r").encode(),
    lambda text: text.replace(" ", "\t").encode(),
    lambda text: (text.replace("\n", " \t\n") + "\n\n  \n").encode(),
]


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    folder = tmp_path_factory.mktemp("graphs")

    def read(name, content, **options):
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return cf.Graph.read(folder / name, **options)

    return read


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", SAMPLES)
def test_every_format_however_it_was_saved(read, name):
    for save in SAVED_AS:
        assert read(name, save(SAMPLES[name]), ids=[1, 2, 3, 4]) == CHAIN


def test_default_ids(read):
    for name in ("old.gal", "map.gwt", "map.graph", "bugs.txt"):
        assert read(name, SAMPLES[name]) == CHAIN
    assert read("a.csv", SAMPLES["comma.csv"]) == read("a.csv", "1,2.0\n2,4.0") == CHAIN.without_islands()
    assert read("a.mtx", SAMPLES["pattern.mtx"]) == cf.Graph(CHAIN.W)
    assert read("a.graph", "4  3 1 1  0 1 1  1 2 0 3  2 0") == cf.Graph(CHAIN.W)
    assert read("a.gal", "2\n09001 1\n1001\n01001 1\n09001\n").ids.tolist() == ["09001", "01001"]


def test_ids_name_numbered_areas_and_order_named_ones(read):
    order = [4, 3, 1, 2]
    assert read("a.graph", SAMPLES["map.graph"], ids=order) == cf.Graph(CHAIN.W, order)
    assert read("a.gal", SAMPLES["old.gal"], ids=order) == CHAIN.subgraph(order)
    assert read("a.gwt", "3\n37 52 1\n52 37 1\n", ids=["052", "011", "037"]).islands.tolist() == [1]


def test_a_third_column_is_a_weight_only_if_someone_says_so(read):
    for name, text in {"a.gwt": "2\n1 2 2.5\n2 1 2.5\n", "a.csv": "from;to;km\n1;2;2,5\n"}.items():
        with pytest.warns(UserWarning, match="weights=True"):
            assert read(name, text).W[0, 1] == 1
        assert read(name, text, weights=True).W[0, 1] == 2.5
        assert read(name, text, weights=False).W[0, 1] == 1
    assert read("a.csv", "a,b,weight\n1,2,2.5\n").W[0, 1] == 2.5
    assert read("a.txt", "list(num=c(1,1), adj=c(2,1), weights=c(2.5,2.5))").W[0, 1] == 2.5


def test_headers_above_text_ids(read):
    edges = "Ávila,León\nLeón,La Rioja\n"
    expected = cf.Graph.from_edges([("Ávila", "León"), ("León", "La Rioja")])
    assert read("a.csv", edges) == read("a.csv", "source,target\n" + edges) == expected
    assert read("a.csv", edges.encode("cp1252"), encoding="cp1252") == expected
    unclear = "una,otra\n" + edges
    assert read("a.csv", unclear, header=True) == read("a.csv", unclear, ids=expected.ids) == expected
    assert read("a.csv", unclear, header=False).n == 5
    with pytest.raises(ValueError, match="header=True"):
        read("a.csv", unclear)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.gal", "", "line 1: the file is empty"),
        ("a.gal", "two\n", "line 1: expected the number of areas"),
        ("a.gal", "2\n1 2\n2\n2 1\n1\n", "line 3: expected 2 neighbours of 1"),
        ("a.gal", "2\n1 1\n2\n2 1\n7\n", "line 5: area 7 has no record"),
        ("a.gal", "2\n1 0\n\n1 0\n", "line 4: area 1 already"),
        ("a.gal", "1\n1 0\n2 0\n", "line 3: .* there are more"),
        ("a.gal", "3\n1 0\n2 0\n", "line 1: .* ends after 2"),
        ("a.gal", f"2\n1 0\n{'x' * 201} 0", "line 3: an id is over 200"),
        ("a.gal", "2\n1 -1\n", "line 2"),
        ("a.gal", "2\n1 1\n2\n2 0\n", r"\(1, 2\).*symmetrize"),
        ("a.gal", b"1\n\xe9 0\n", "line 2: .*encoding="),
        ("a.gwt", "2\n1 2 1\n2 1\n", "line 3"),
        ("a.gwt", "2\n1 2 nan\n", "line 2"),
        ("a.gwt", "3\n37 52 1\n52 37 1\n", "line 1: .*ids="),
        ("a.graph", "2\n1 1 2\n2 1\n3\n", "line 4: neighbour 3 is outside 1 to 2"),
        ("a.graph", "2\n1 1 2\n2 2 1\n", "line 3: the file ends"),
        ("a.graph", "2\n0 0\n2 0\n", "line 3: node 2 is outside 0 to 1"),
        ("a.graph", "2\n1 0\n2 0.5\n", "line 3"),
        ("a.txt", "list(num=c(1,1),\nadj=c(2))", "line 2: num adds up to 2"),
        ("a.txt", "list(num=c(1,1),\nadj=c(2,\n0))", "line 3: neighbour 0"),
        ("a.txt", "list(num=c(1,1), adj=c(2,1),\nsumNumNeigh=3)", "line 2: .*sumNumNeigh"),
        ("a.txt", "list(num=c(1,1),\nadj=c(2,1", "line 2: .*closing bracket"),
        ("a.txt", "some words of prose\n", "format="),
        ("a.csv", "1,2\n\n3\n", "line 3"),
        ("a.csv", "01,2\n1,3\n", "'01' and '1' may be one area"),
        ("a.csv", "i,j\n1,2\ni,j\n", "line 3: the header is repeated"),
        ("a.csv", "2A,2B\n1,3\n", "line 1: .*header=True"),
        ("a.csv", "1,2,NA\n2,3,1\n", "line 1: expected a weight"),
        ("a.csv", "1,2\n,3\n", "line 2"),
        ("a.csv", "1,2\n3,NA\n", "line 2: .*missing"),
        ("a.csv", 'a,b,weight\n1,2,"1,234"\n', "line 2"),
        ("a.mtx", f"{BANNER} coordinate real symmetric\n2 2 1\n3 1 1\n", "line 3"),
        ("a.mtx", f"{BANNER} coordinate real symmetric\n2 2 1\n2 1 1,5\n", "line 3"),
        ("a.mtx", f"{BANNER} coordinate real general\n2 3 0\n", "line 2: .*square"),
    ],
)
def test_malformed_files(read, name, text, message):
    with pytest.raises(ValueError, match=message):
        read(name, text)


@pytest.mark.skipif(sys.platform != "linux", reason="the memory cap is Linux's")
def test_a_huge_count_is_refused_under_a_cap_on_memory_and_time(tmp_path):
    templates = {
        "areas.gal": "N\n1 0\n",
        "neighbours.gal": "1\n1 N\n1\n",
        "areas.gwt": "0 N map id\n1 2 1\n2 1 1\n",
        "nodes.graph": "N\n1 0\n",
        "neighbours.graph": "1\n1 N 1\n",
        "neighbours.txt": "list(num=c(N), adj=c(1))",
        "areas.mtx": f"{BANNER} coordinate pattern symmetric\nN N 1\n2 1\n",
        "entries.mtx": f"{BANNER} coordinate pattern symmetric\n2 2 N\n2 1\n",
        "dense.mtx": f"{BANNER} array real general\nN N\n0\n",
    }
    for name, text in templates.items():
        for count in (10**8, 2**32, 10**17, 10**40):
            (tmp_path / f"{count}{name}").write_text(text.replace("N", str(count)))
    script = """
import pathlib, resource, sys, time, scipy.io, cofield
in_use = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (in_use + 2**26,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (int(time.process_time()) + 3,) * 2)
for path in pathlib.Path(sys.argv[1]).iterdir():
    try:
        cofield.Graph.read(path)
    except ValueError as error:
        print(error)
"""
    run = subprocess.run([sys.executable, "-c", script, tmp_path], capture_output=True, text=True)
    assert run.stdout.count(", line ") == 4 * len(templates), run.stderr


SCRAPS = [*b'0123456789 \n\t,;"#%()=-.ex\0\xff']


@settings(max_examples=250)
@given(
    st.sampled_from(sorted(SAMPLES)),
    st.lists(st.tuples(st.floats(0, 1), st.integers(0, 6), st.lists(st.sampled_from(SCRAPS), max_size=3))),
)
def test_a_damaged_file_gives_a_valid_graph_or_a_clear_refusal(read, name, edits):
    content = bytearray(SAMPLES[name].encode())
    for place, cut, scraps in edits[:3]:
        start = int(place * len(content))
        content[start : start + cut] = scraps
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            W = read(name, content).W.toarray()
    except ValueError as error:
        assert ", line " in str(error) or "the pair (" in str(error) or "ids=" in str(error)
    else:
        assert (W == W.T).all() and (W >= 0).all() and not W.diagonal().any()


@given(
    st.lists(st.text("01aé.#,", min_size=1, max_size=3), min_size=1, max_size=8, unique=True), st.randoms()
)
def test_written_files_read_back(tmp_path_factory, ids, random):
    W = np.triu(np.reshape([random.random() < 0.4 for _ in range(len(ids) ** 2)], (len(ids), -1)), 1)
    graph, folder = cf.Graph(W | W.T, ids), tmp_path_factory.getbasetemp()
    graph.write(folder / "a.gal")
    graph.write(folder / "a.dat", format="inla")
    back = cf.Graph.read(folder / "a.gal")
    assert cf.Graph(back.W, back.ids.astype(str)) == graph == cf.Graph.read(folder / "a.dat", "inla", ids=ids)


def test_libpysal_reads_our_gal(tmp_path):
    libpysal = pytest.importorskip("libpysal")
    CHAIN.write(tmp_path / "a.gal")
    assert cf.Graph(libpysal.graph.read_gal(tmp_path / "a.gal"), CHAIN.ids) == CHAIN


def test_writing_loses_nothing_silently(tmp_path):
    with pytest.raises(ValueError, match="no weights"):
        cf.Graph(2 * CHAIN.W).write(tmp_path / "a.gal")
    with pytest.raises(ValueError, match="'La Rioja'"):
        cf.Graph.from_edges([("La Rioja", "Soria")]).write(tmp_path / "a.gal")
    with pytest.raises(ValueError, match="format="):
        CHAIN.write(tmp_path / "a.csv")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("name", "edges", "components", "islands"),
    [
        ("minnesota/counties", 209, 1, []),
        ("nc_sids/ncCC89", 197, 3, [37055, 37095]),
        ("scotland_lip/districts", 117, 4, [6, 8, 11]),
        ("us_counties/queen", 9063, 6, [1184, 1190, 1833, 2946]),
        ("spain/municipalities", 23765, 2, [2454]),
    ],
)
def test_real_maps(shared, name, edges, components, islands):
    graph = cf.Graph.read(shared / "data" / f"{name}.gal")
    assert (graph.n_edges, graph.n_components) == (edges, components)
    assert sorted(graph.ids[graph.islands]) == islands
