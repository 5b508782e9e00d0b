import pickle
import struct

import pyomo.environ as pyo
import pytest
from pyomo.mpec import Complementarity, complements
from pytest import approx  # noqa: PT013

from pyomo_acp import read_nl, report
from pyomo_acp.read import nl


def write(model, folder):
    path = folder / "model.nl"
    model.write(str(path), io_options={"symbolic_solver_labels": True})
    return path


def mixed():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(0.1, 4), initialize=lambda m, k: 0.3 + 0.2 * k)
    m.n = pyo.Var(range(4), domain=pyo.Integers, bounds=(-2, 5), initialize=lambda m, k: k + 1)
    m.b = pyo.Var(domain=pyo.Binary, initialize=1)
    m.shared = pyo.Expression(expr=pyo.exp(m.x[0]) * m.n[0] + 3 * m.x[1])
    m.c = pyo.ConstraintList()
    m.c.add(m.shared + m.n[1] ** 2 <= 30)
    m.c.add(pyo.inequality(-1, pyo.Expr_if(m.x[0] <= m.x[1], abs(m.x[2] - 1), m.shared), 9))
    m.c.add(pyo.Expr_if(pyo.inequality(0, m.x[0], 0.2), 1, pyo.atanh(m.x[0])) / m.x[2] >= 0.5)
    m.c.add(m.b + 2 * m.n[3] - m.x[2] == 4)
    m.obj = pyo.Objective(expr=m.shared - pyo.log10(m.x[1]) * m.n[2] + 7, sense=pyo.maximize)
    return m


def assert_same(copy, m, path):
    for x, name in zip(copy.x.values(), path.with_suffix(".col").read_text().split(), strict=True):
        own = m.find_component(name)
        assert (x.bounds, x.value, x.is_integer()) == (own.bounds, own.value, own.is_integer())
    for row, name in zip(copy.c.values(), path.with_suffix(".row").read_text().split()[:-1], strict=True):
        own = m.find_component(name)
        assert (row.lslack(), row.uslack()) == approx((own.lslack(), own.uslack()))
    assert (copy.obj(), copy.obj.sense) == (approx(m.obj()), m.obj.sense)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_round_trip(tmp_path, encoding, newline):
    m = mixed()
    path = write(m, tmp_path)
    path.write_bytes(path.read_text().replace("#", "# é", 1).replace("\n", newline).encode(encoding))
    assert_same(read_nl(path), m, path)


def test_every_truncation_is_noticed(tmp_path, caplog):
    path = tmp_path / "model.nl"
    m = mixed()
    m.obj.expr += 12.5 * (m.b + m.n[3])
    m.write(str(path))
    text = path.read_text()
    for length in range(0, len(text) - len("12.5\n"), 3):
        path.write_text(text[:length])
        with pytest.raises(ValueError, match=r"Cannot read .*model\.nl"):
            read_nl(path)
    path.write_text(text[:-3])
    read_nl(path)
    assert "truncated" in caplog.text


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda text: "b" + text[1:], "at byte"),
        (lambda text: "base,cost\n1,2\n", "not a .nl file"),
        (lambda text: "", "empty"),
        (lambda text: "x,y\n1,2\n", "not a .nl file"),
        (lambda text: text.replace("\n 8 4", "\n 80000000000 4", 1), "80000000000 variables"),
        (lambda text: text.replace("o44", "o99"), "line .*'o99'"),
        (lambda text: text.replace("\nv0", "\nv77", 1), "out of range"),
    ],
)
def test_bad_files(tmp_path, change, cause):
    path = write(mixed(), tmp_path)
    path.write_text(change(path.read_text()))
    with pytest.raises(ValueError, match=cause):
        read_nl(path)


def test_huge_file(tmp_path):
    with (tmp_path / "huge.nl").open("wb") as file:
        file.truncate(nl.LARGEST_FILE + 1)
    with pytest.raises(ValueError, match="larger than the limit"):
        read_nl(tmp_path / "huge.nl")


@pytest.mark.parametrize(("level", "best"), [(1, 4), (2, 6.5)])
def test_special_ordered_sets(solve, tmp_path, level, best):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), bounds=lambda m, k: (0, [4, 1, 3, 3.5][k]))
    m.sos = pyo.SOSConstraint(var=m.x, sos=level)
    m.obj = pyo.Objective(expr=sum(m.x.values()), sense=pyo.maximize)
    copy = read_nl(write(m, tmp_path))
    solve(copy)
    assert copy.obj() == approx(best)


@pytest.mark.parametrize(("flags", "best"), [(0, 4 + 1 + 5), (1, 6.5 + 1 + 5), (5, 6.5 + 1 + 5)])
def test_ampls_own_sets_are_bit_fields(solve, tmp_path, flags, best):
    """Set 1 is x[0..3], in the order 0, 1, 3, 2. Two helpers are no members, and the modeller's set holds as well."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(8), bounds=lambda m, k: (0, [4, 1, 3.5, 3, 0.5, 0.5, 5, 2][k]))
    m.obj = pyo.Objective(expr=sum(m.x.values()), sense=pyo.maximize)
    suffixes = {
        "sos": {**dict.fromkeys(range(4), 16 + flags), 4: 18, 5: 18},
        "sosref": {0: -2.5, 2: 7.0, 3: 1.0},
        "sosno": {6: 1, 7: 1},
        "ref": {6: -1, 7: 1},
    }
    path = write(m, tmp_path)
    with path.open("a") as file:
        for name, values in suffixes.items():
            file.write(f"S{4 * ('ref' in name)} {len(values)} {name}\n")
            file.writelines(f"{index} {value}\n" for index, value in values.items())
    copy = read_nl(path)
    solve(copy)
    assert copy.obj() == approx(best)


def test_complementarity(solve, tmp_path):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(), pyo.Var()
    m.c = Complementarity(expr=complements(m.x >= 0, m.y >= 0))
    m.obj = pyo.Objective(expr=(m.x - 1) ** 2 + (m.y - 2) ** 2)
    pyo.TransformationFactory("mpec.nl").apply_to(m)
    copy = read_nl(write(m, tmp_path))
    solve(copy)
    assert copy.obj() == approx(1, abs=1e-5)


def header(letter, arithmetic=0, nonzeros="2 1"):
    lines = ["3 1 1 0", "2 1 1 0 0", "1 1", "0 0", "2 2 2", f"0 0 {arithmetic} 1", "0 0 0 0 0", nonzeros, "0 0"]
    return letter + "\n".join([*lines, "0 1 0 0 0\n"])


def binary(order):
    """Maximise -(x0 - 2)^2 + 3 x1 with 70000 x0 x1 + 0.5 x0 <= 9, as a defined variable, and a set of type 1."""
    records = [
        *[("S", "iii5s", 0, 2, 5, b"sosno"), ("", "iiii", 0, 1, 1, 1), ("S", "iii3s", 4, 1, 3, b"ref")],
        *[("", "id", 1, 2.5), ("V", "iii", 2, 1, 0), ("", "id", 0, 0.5), ("o", "i", 2), ("l", "i", 70000)],
        *[("o", "i", 2), ("v", "i", 0), ("v", "i", 1), ("C", "i", 0), ("v", "i", 2), ("O", "ii", 0, 1), ("o", "i", 16)],
        *[("o", "i", 5), ("o", "ii", 54, 2), ("v", "i", 0), ("s", "h", -2), ("n", "d", 2), ("d", "iid", 1, 0, 1.0)],
        *[("x", "iidid", 2, 0, 0.25, 1, 0.5), ("r", ""), ("1", "d", 9), ("b", ""), ("0", "dd", 0, 5), ("2", "d", -1)],
        *[("k", "ii", 1, 1), ("J", "iiidid", 0, 2, 0, 0, 1, 0), ("G", "iiid", 0, 1, 1, 3)],
    ]
    body = b"".join(key.encode() + struct.pack(order + layout, *fields) for key, layout, *fields in records)
    return header("b", {"=": 0, "<": 1, ">": 2}[order]).encode() + body


@pytest.mark.parametrize("order", "=<>")
def test_binary(tmp_path, order):
    (tmp_path / "model.nl").write_bytes(binary(order))
    m = read_nl(tmp_path / "model.nl")
    assert [x.bounds for x in m.x.values()] == [(0, 5), (-1, None)]
    assert (m.obj(), m.obj.sense) == (-(1.75**2) + 1.5, pyo.maximize)
    assert (m.c[0].lb, m.c[0](), m.c[0].ub) == (None, 70000 / 8 + 0.125, 9)
    assert (m.sos1.level, len(list(m.sos1.get_variables()))) == (1, 2)


def test_every_truncation_of_a_binary_file_is_noticed(tmp_path):
    data = binary("<")
    for length in range(len(data)):
        (tmp_path / "model.nl").write_bytes(data[:length])
        with pytest.raises(ValueError, match=r"Cannot read .*model\.nl"):
            read_nl(tmp_path / "model.nl")


@pytest.mark.parametrize(("power", "value"), [("o76 v0 n1.5", 8), ("o77 v0", 16), ("o78 n3 v0", 81)])
def test_powers_in_a_row_that_has_no_linear_part_as_scip_writes_it(tmp_path, power, value):
    lines = ["b", "3", "3", "r", "1 100", "C0", *power.split(), "O0 0", "n0", "x1", "0 4", "G0 1", "1 1"]
    (tmp_path / "model.nl").write_text(header("g") + "\n".join(lines) + "\n")
    assert read_nl(tmp_path / "model.nl").c[0]() == value


@pytest.mark.parametrize(("encoding", "newline"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n")])
def test_names_come_from_col_and_row(tmp_path, encoding, newline):
    m = mixed()
    path = write(m, tmp_path)
    for names in (path.with_suffix(".col"), path.with_suffix(".row")):
        names.write_text(names.read_text().replace("obj", "coût"), encoding=encoding, newline=newline)
    copy = pickle.loads(pickle.dumps(read_nl(path).clone()))
    assert {x.name: x.value for x in copy.x.values()} == {x.name: x.value for x in m.component_data_objects(pyo.Var)}
    assert {row.name: row.uslack() for row in copy.c.values()} == approx({c.name: c.uslack() for c in m.c.values()})
    assert [copy.find_component(each.name) for each in (copy.x[0], copy.c[0], copy.obj)] == [
        *(copy.x[0], copy.c[0], copy.obj)
    ]
    assert copy.obj.name == "coût"


@pytest.mark.parametrize("has_names", [True, False])
def test_another_solver_takes_what_was_read(tmp_path, has_names):
    pytest.importorskip("pyscipopt")
    m = pyo.ConcreteModel()
    m.flow = pyo.Var(bounds=(0, 3))
    m.limit, m.cost = pyo.Constraint(expr=m.flow**2 <= 4), pyo.Objective(expr=-m.flow)
    path = write(m, tmp_path)
    if not has_names:
        path.with_suffix(".col").unlink()
    copy = read_nl(path)
    pyo.SolverFactory("scip_direct").solve(copy)
    assert copy.x[0].value == approx(2)


def test_an_answer_uses_the_names(solve, tmp_path):
    m = pyo.ConcreteModel()
    m.unit = pyo.Block(["A"])
    m.unit["A"].flow = flow = pyo.Var(bounds=(0, 1))
    m.unit["A"].demand = pyo.Constraint(expr=pyo.sin(flow) >= 0.9)
    copy = read_nl(write(m, tmp_path))
    assert "'unit[A].demand' by" in solve(copy, "acp_ipopt").solver.message
    copy.x[0].setub(1.5)
    best = report(solve(copy, "acp_ipopt", load_solutions=False)).pool[0]
    best.load(copy)
    assert copy.find_component("unit[A].flow").value >= pyo.asin(0.9) - 1e-6


@pytest.mark.parametrize(("names", "fault"), [("a\nb\n", "has 2 names where the model needs 8"), ("a\n" * 8, "twice")])
def test_names_of_another_model_are_not_used(tmp_path, caplog, names, fault):
    path = write(mixed(), tmp_path)
    path.with_suffix(".col").write_text(names)
    assert read_nl(path).x[1].name == "x[1]"
    assert fault in caplog.text
