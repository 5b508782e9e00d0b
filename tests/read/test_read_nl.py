import pyomo.environ as pyo
import pytest
from pyomo.mpec import Complementarity, complements
from pytest import approx  # noqa: PT013

from pyomo_acp import read_nl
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
        (lambda text: "b" + text[1:], "binary"),
        (lambda text: "", "empty"),
        (lambda text: "x,y\n1,2\n", "not a text .nl file"),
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
