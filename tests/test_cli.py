import json
import os
import shlex
import shutil

import pytest
from support import DATA, ROOT, finsec, finsec_here, make_link, python

import finsec_sionna as fs
from finsec_sionna import backend
from finsec_sionna.campaign import result_figures
from finsec_sionna.campaign.scenario.sweep import load_scenario
from finsec_sionna.channels.named.catalog import MODELS


def flags(**changes):
    fields = vars(make_link()) | changes
    return [
        text for name, value in fields.items() for text in ("--" + name.replace("_", "-"), value)
    ]


def test_design_prints_strict_json():
    data = json.loads(
        finsec_here(
            "design", *flags(blocklength="2e2"), "--scheme", "Non-Adaptive", "--json"
        ).stdout
    )
    design = fs.optimize(make_link(), "nonadaptive")
    assert (data["threshold"], data["throughput"]) == (design.threshold, design.throughput)
    assert data["blocks"][0]["secrecy_rate"] == design.allocate(100).secrecy_rate


def test_design_gives_the_reason_when_no_secrecy_is_possible():
    hopeless = flags(snr_eve_db="inf", num_eve_ant=4)
    assert "no secrecy is possible" in finsec_here("design", *hopeless).stdout
    data = json.loads(finsec_here("design", *hopeless, "--json").stdout, parse_constant=pytest.fail)
    assert (data["threshold"], data["throughput"], data["blocks"]) == (None, 0, [])


def test_design_says_by_how_much_an_approximate_model_leaks():
    weak = {"snr_bob_db": 3, "snr_eve_db": -10, "blocklength": 100, "max_leakage": 1e-3}
    assert (
        "it is 1.949 times the limit"
        in finsec_here("design", *flags(**weak, leakage_model="asymptotic")).stdout
    )
    assert "exceeds" not in finsec_here("design", *flags(**weak)).stdout


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["design", *flags(max_leakage=0)], "max_leakage must be a number from 1e-09 to 1, got 0"),
        (
            ["design", *flags(num_tx_ant=2.5)],
            "num_tx_ant must be a whole number from 1 to 256, got 2.5",
        ),
        (
            ["design", "--snr-bob-db", 0],
            "--num-tx-ant, --snr-eve-db, --blocklength, --max-leakage;",
        ),
        (["run"], "no scenario.toml here"),
        (["run", "absent.toml"], "absent.toml: cannot read"),
        (["run", ROOT / "scenarios/quickstart.toml", "--workers", 0], "workers must be"),
        (["plot", "."], "not a result folder"),
    ],
)
def test_bad_input_exits_with_2_and_writes_nothing(arguments, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    done = finsec_here(*arguments)
    assert (done.returncode, done.stdout, len(done.stderr.splitlines())) == (2, "", 1)
    assert message in done.stderr
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
@pytest.mark.lowest
def test_a_starter_scenario_runs_quietly_and_is_never_overwritten(tmp_path):
    assert [finsec("init", cwd=tmp_path).returncode for _ in range(2)] == [0, 2]
    environment = {k: v for k, v in os.environ.items() if k != "TF_CPP_MIN_LOG_LEVEL"}
    done = finsec("run", cwd=tmp_path, env=environment)
    assert {line.split()[0] for line in done.stderr.splitlines()} == {"Simulating"}
    assert done.stdout.count("adaptive") == 6
    plot = tmp_path / "results/scenario/results.png"
    plot.unlink()
    assert finsec("plot", plot.parent).returncode == 0
    assert plot.read_bytes().startswith(b"\x89PNG")


@pytest.fixture
def command(tmp_path, monkeypatch):
    """Runs `finsec` in this process and in an empty folder, and returns what it prints."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        done = finsec_here(*arguments)
        assert done.returncode == 0, done.stderr
        return done.stdout

    return run


@pytest.mark.parametrize("name", [[], ["design"], ["run"], ["plot"], ["init"]])
def test_short_help(command, name):
    assert command(*name, "-h") == command(*name, "--help")


def test_init_names_the_file_in_the_command_that_it_suggests(command):
    suggested = command("init", "my $tudy.toml").split("`")[1]
    assert shlex.split(suggested) == ["finsec", "run", "my $tudy.toml"]


@pytest.mark.parametrize("code", ["ideal", "ldpc", "polar"])
def test_the_starter_is_valid_with_any_model_and_code(command, tmp_path, code):
    command("init")
    file = tmp_path / "scenario.toml"
    starter = file.read_text().replace('code = "ideal"', f'code = "{code}"')
    for model in MODELS.keys() - {"file"}:
        file.write_text(starter.replace('model = "rayleigh"', f'model = "{model}"'))
        scenario = load_scenario(file)
        assert {(p.channel.model, p.code) for p in scenario.points()} == {(model, code)}
        assert not scenario.title


def test_plot_takes_an_axis_a_title_and_a_size(command, tmp_path):
    folder = shutil.copytree(DATA / "format-1/results", tmp_path / "old")
    command("plot", "old", "--x", "num-eve-ant", "--title", "Mine", "--size", "column")
    (figure,) = result_figures(folder, x="num_eve_ant", title="Mine", size="column")
    assert (folder / "results.png").read_bytes() == figure.to_bytes()
    assert b"/MediaBox [ 0 0 252 " in (folder / "results.pdf").read_bytes()  # 3.5 inches


def test_design_loads_no_framework():
    code = "import sys, finsec_sionna.cli, finsec_sionna.paper; print(*sys.modules)"
    assert not {"keras", "sionna", "tensorflow", "torch", "distributed", "matplotlib"} & set(
        python(code).split()
    )


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("raise ImportError('none')", "needs Sionna"),
        ("__version__ = '0.19.2'", "0.19.2 is not supported"),
    ],
)
def test_without_a_fitting_sionna_run_says_what_to_install(source, message, tmp_path):
    (tmp_path / "sionna.py").write_text(source)
    done = finsec("run", ROOT / "scenarios/quickstart.toml", cwd=tmp_path)
    assert (done.returncode, "Traceback" in done.stderr) == (1, False)
    assert message in done.stderr
    assert 'pip install "sionna-no-rt' in done.stderr


def test_keras_on_the_wrong_back_end_gets_the_command_that_fixes_it():
    code = """
import sys, types
sys.modules["keras"] = types.SimpleNamespace(backend=types.SimpleNamespace(backend=lambda: "jax"))
try:
    import finsec_sionna.layers
except ImportError as error:
    print(error)
"""
    assert f"KERAS_BACKEND={backend.framework()}" in python(code)
