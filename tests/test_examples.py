"""The examples on flat fading run, and show what they say they show."""

import re

import pytest
from support import assert_at_most


@pytest.mark.slow
@pytest.mark.torch
def test_the_papers_figures_are_drawn(example, tmp_path):
    example("paper_figures")
    names = [*(f"figure_{i}" for i in range(2, 9)), "true_leakage"]
    assert {p.name for p in tmp_path.glob("figures/*")} == {
        f"{n}.{kind}" for n in names for kind in ("png", "pdf")
    }


@pytest.mark.slow
@pytest.mark.torch
def test_training_comes_within_one_percent_of_the_optimum_under_the_limit(example):
    result = example("train_link")
    assert 0.99 < result["throughput"] / result["best"] < 1.002
    assert result["leakage"] <= result["LINK"].max_leakage


@pytest.mark.slow
@pytest.mark.tensorflow
def test_in_the_hand_made_chain_artificial_noise_blinds_eve_alone(example, capsys):
    example("coded_chain")
    bob, bob_with_noise, eve, eve_with_noise = map(
        float, re.findall(r"rate (\S+)", capsys.readouterr().out)
    )
    assert max(bob, bob_with_noise, eve) < 0.05
    assert eve_with_noise > 0.4


@pytest.mark.slow
@pytest.mark.tensorflow
def test_calibration_cures_what_correlation_and_a_poor_estimate_break(example):
    results = example("broken_assumptions")["results"]
    (broken, cured), (blind, aware) = results["correlation"][-1], results["csi_error"][-1]
    assert broken[1] > 0.2 > 0.01 > cured[1]
    assert blind[0] < aware[0] / 1.5
    assert blind[1] == pytest.approx(0.01, rel=0.15)


@pytest.mark.slow
@pytest.mark.torch
def test_artificial_noise_lets_the_secrecy_rate_grow_with_the_snr(example):
    curves = example("classic_curves")["curves"]
    (jammed, rare, short, errors), (plain, common, _, plain_errors) = curves[0.5], curves[1.0]
    assert jammed[-1] - jammed[-2] == pytest.approx(1, abs=0.06)  # one bit for 3 dB
    assert plain[-1] - plain[-2] < 0.02
    assert rare[-1] < common[-1] / 100
    assert list(short) == sorted(short)
    assert list(errors) == sorted(errors, reverse=True)
    assert all(errors < plain_errors)


@pytest.mark.slow
@pytest.mark.tensorflow
def test_a_trained_beamformer_is_certified_and_beats_the_matched_one(example):
    matched, steered, trained = example("trained_beamformer")["results"].values()
    assert trained[0] > max(steered[0], matched[0])
    assert min(trained[1], steered[1]) > 1.2 * matched[1]
    assert max(matched[2], steered[2], trained[2]) < 0.0105


@pytest.mark.slow
@pytest.mark.tensorflow
def test_a_larger_surface_carries_more_within_the_limit(example):
    results = example("surface")["results"]
    throughputs = [throughput.mean for throughput, _ in results]
    assert throughputs == sorted(throughputs)
    assert max(leakage.low for _, leakage in results) < 0.01


@pytest.mark.slow
@pytest.mark.tensorflow
def test_the_cost_of_the_proof_is_drawn(example, tmp_path):
    example("proof_cost")
    assert (tmp_path / "figures" / "proof-cost.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
@pytest.mark.torch
def test_every_user_keeps_his_error_limit_in_sionnas_own_chain(example):
    found = example("several_users")
    for is_sent, is_lost in found["results"]:
        assert is_sent.mean() > 0.5
        assert_at_most(is_lost[is_sent], found["LINK"].max_error)


@pytest.mark.slow
@pytest.mark.tensorflow
def test_the_wiretap_autoencoder_beats_the_polar_code_on_both_counts(example):
    found = example("wiretap_autoencoder")
    assert found["polar"] == (pytest.approx(0.306, abs=0.005), pytest.approx(2.2e-3, rel=0.15))
    bits, error = found["learned"][30]
    assert (bits <= 0.28, error <= 1e-3) == (True, True)
    leaked = [bits for bits, _ in found["on_fading"].values()]
    assert leaked == sorted(leaked, reverse=True)
