"""The command that makes the manual's figures again."""

import importlib.util
import subprocess

import pytest

from benchmarks import figures


def test_it_replaces_marked_tables_and_resumes(tmp_path):
    script, page, ready = (tmp_path / name for name in ("script.py", "page.md", "ready"))
    script.write_text(f"print('| a |\\n\\n| b |\\n| 2 |'); open({str(ready)!r})")
    command = f"python {script}"
    text = f"| stays |\n\n<!-- table 2 of: {command} -->\n\n{{}}\nEnd.\n"
    page.write_text(text.format("| old |\n"))
    assert figures.commands([page, page]) == [command]
    with pytest.raises(subprocess.CalledProcessError):
        figures.output(command, tmp_path)
    assert not list(tmp_path.glob("*.txt"))
    ready.touch()
    printed = figures.output(command, tmp_path)
    ready.unlink()  # so it would fail if it ran again
    figures.rewrite(page, command, figures.output(command, tmp_path))
    assert page.read_text() == text.format("| b |\n| 2 |\n") and "| a |" in printed


def test_the_pages_name_commands_that_exist():
    named = [command.split() for command in figures.commands(figures.PAGES)]
    modules = [words[2] for words in named if words[:2] == ["python", "-m"]]
    assert len(modules) > 20 and all(map(importlib.util.find_spec, modules))
