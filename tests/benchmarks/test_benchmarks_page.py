"""The command that rewrites the benchmarks page, on scripts that stand in for the real ones."""

import importlib.util
import sys

import pytest

from benchmarks import __main__ as regenerate

SCRIPTS = {
    "echo": "import sys; print('\\nTitle \\\\1\\n\\n| Given |\\n|---|'); print('|', *sys.argv[1:], '|')",
    "lonely": "import a_peer_that_is_not_installed",
    "broken": "print('\\n|---|'); raise RuntimeError('half a table')",
}


def section(command, body="old\n"):
    return f"<!-- benchmarks.{command} -->\n{body}<!-- end -->\n"


def fresh(command, given):
    return section(
        command, f"\n```\npython -m benchmarks.{command}\n```\n\nTitle \\1\n\n| Given |\n|---|\n| {given} |\n\n"
    )


@pytest.fixture
def run(tmp_path, monkeypatch):
    (tmp_path / "benchmarks").mkdir()
    for name, source in {**SCRIPTS, "__init__": ""}.items():
        (tmp_path / "benchmarks" / f"{name}.py").write_text(source)
    monkeypatch.setattr(regenerate, "ROOT", tmp_path)

    def run(text, *arguments):
        page = tmp_path / "page.md"
        page.write_text(f"# Page\n{text}")
        monkeypatch.setattr(sys, "argv", ["benchmarks", "--page", str(page), *arguments])
        return regenerate.main(), page.read_text().removeprefix("# Page\n")

    return run


def test_only_the_chosen_tables_change_and_a_second_run_changes_nothing(run):
    rest = "\nProse.\n\n" + section("echo bc")
    expected = fresh("echo b 1", "b 1") + rest
    assert run(section("echo b 1") + rest, "--only", "echo b") == (0, expected)
    assert run(expected, "--only", "echo b") == (0, expected)


def test_missing_data_or_peers_leave_their_sections(run, capsys):
    kept = section("echo FOLDER") + section("lonely")
    assert run(kept + section("echo a", "")) == (0, kept + fresh("echo a", "a"))
    said = capsys.readouterr().out
    assert "--minlplib" in said
    assert "a_peer_that_is_not_installed is not installed" in said


def test_the_folder_reaches_the_script_but_not_the_command_shown(run, tmp_path):
    (tmp_path / "reference.csv").touch()
    assert run(section("echo FOLDER"), "--minlplib", str(tmp_path)) == (0, fresh("echo FOLDER", tmp_path.resolve()))


def test_a_script_that_fails_keeps_its_table_and_fails_the_command(run, capsys):
    assert run(section("broken")) == (1, section("broken"))
    assert "half a table" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("text", "arguments", "complaint"),
    [
        (section("echo"), ["--only", "ech"], "It has: echo"),
        (section("echo"), ["--minlplib", "nowhere"], "no reference.csv"),
        ("<!-- benchmarks.echo -->\nProse.\n" + section("lonely"), [], "<!-- end -->"),
    ],
)
def test_bad_input_is_refused(run, capsys, text, arguments, complaint):
    with pytest.raises(SystemExit):
        run(text, *arguments)
    assert complaint in capsys.readouterr().err


def test_the_real_pages_name_scripts_that_exist():
    commands = [name for page in regenerate.PAGES for name in regenerate.commands(page.read_text(encoding="utf-8"))]
    assert commands
    assert [name for name in commands if not importlib.util.find_spec(f"benchmarks.{name.split()[0]}")] == []
