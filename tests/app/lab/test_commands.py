import json

import pytest
import typer
from typer.testing import CliRunner

from ripplecast.cli import lab
from ripplecast.protocol.errors import LocalError, UsageError

commands = typer.Typer()
commands.command()(lab.simulate)
commands.command()(lab.design)


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(line):
    result = CliRunner().invoke(commands, line, catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout) if "--json" in line else result.stdout


def test_simulate_uses_the_profiles_decoder_unless_told():
    line = "simulate --profile raptor -k 500 --trials 50 --json"
    ripples, inactivation = run(line), run(f"{line} --inactivation")
    assert (ripples["inactivation"], ripples["inactivations"], ripples["trials"]) == (False, 0, 50)
    assert inactivation["mean_extra"] < ripples["mean_extra"] == pytest.approx(500 * ripples["mean_overhead"])
    assert ripples == run(line) != run(f"{line} --seed 1")
    assert f"{ripples['mean_extra']:.2f} +/- {ripples['interval']:.2f} symbols" in run(
        line.removesuffix("--json")
    )


def test_a_code_that_never_decodes_reports_failures(tmp_path):
    (tmp_path / "even.toml").write_text("k = 50\nn = 50\nweight = 0\n[phi]\n2 = 1\n")
    line = "simulate --code even.toml --trials 3"
    assert "3 of 3 trials" in run(f"{line} --plot never.svg")
    assert run(f"{line} --json")["mean_overhead"] is None


def test_plot_writes_a_picture(tmp_path):
    run("simulate -k 100 --trials 1 --ids strided --plot one.png")
    assert (tmp_path / "one.png").read_bytes().startswith(b"\x89PNG")


def test_design_prints_the_equations_beside_a_simulation():
    line = "design -k 16000 --trials 1 --recovered 0.5"
    result = run(f"{line} --json")
    assert result["predicted"]["p_star"] == pytest.approx(0.015 / 4 + 0.005 / 8, rel=1e-4)
    assert f"{result['measured']['recovered']:.4f}" in run(line)


@pytest.mark.parametrize("annotation", ["--annotation", "--no-annotation"])
def test_the_code_that_a_search_writes_beats_the_papers(annotation):
    found = run(f"design --search {annotation} -k 1000 --generations 6 --out found.toml --json")
    again = run("simulate --code found.toml --json")
    assert (
        again["mean_extra"]
        == found["mean_extra"]
        < run("simulate --profile paper -k 1000 --json")["mean_extra"]
    )
    assert (found["k_a"] > 0) == (annotation == "--annotation")
    assert found["encode_xors"] <= found["budget"]["encode_xors"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("simulate --profile turbo", "no profile 'turbo'"),
        ("simulate -k 0", "--symbols must be from 1 to 262,144"),
        ("simulate --trials 0", "--trials must"),
        ("simulate --seed -1", "--seed must"),
        ("simulate --code missing.toml", "cannot read missing.toml"),
        ("simulate --code .", "cannot read"),
        ("simulate --code a.toml --profile paper", "give one"),
        ("simulate --plot a.txt", "ends in .png"),
        ("simulate --plot missing/a.png", "folder does not exist"),
        ("design --profile raptor", "no A-variables"),
        ("design --overhead nan", "--overhead must"),
        ("design --recovered 2", "--recovered must"),
        ("design --out a.toml", "--out needs --search"),
        ("design --search --profile paper", "does not go with --search"),
        ("design --search -k 10", "from 256"),
        ("design --search --out .", "it is a folder"),
    ],
)
def test_bad_input(line, message):
    with pytest.raises(UsageError, match=message):
        run(line)


@pytest.mark.parametrize("line", ["simulate --plot a.png", "design --search"])
def test_a_missing_extra_is_named(monkeypatch, line):
    monkeypatch.setattr(lab, "find_spec", lambda name: None)
    with pytest.raises(LocalError, match="'lab' extra"):
        run(line)
