from firmlab.reporting.finding import cautions, finding, judged
from tests.montecarlo.toys import around, made_up


def text_of(results):
    return " ".join(sentence for passage in finding(results) for sentence in passage.sentences)


def single(draws, truth=0.5, **settings):
    return made_up({"base": {"e": {"beta": draws}}}, {"beta": truth}, **settings)


def test_a_large_bias_is_named_with_its_sign_and_size():
    text = text_of(single(around(0.38)))
    assert "e is biased: it understates beta by 0.120 (24% of the true 0.5)" in text
    assert "cover the truth 0% of the time" in text


def test_a_negative_truth_is_never_overstated():
    assert "puts beta too high by 0.120" in text_of(single(around(-0.38), truth=-0.5))


def test_a_tiny_but_significant_bias_is_called_small_and_its_coverage_is_not_excused():
    results = single(around(0.504, 0.002), std_error=0.002)
    text = text_of(results)
    assert "close to the truth" in text
    assert "is biased" not in text
    assert f"{results.summary['coverage'].item():.0%} of the time" in text
    assert "even a small bias is large beside the standard error" in text
    assert "is biased" in text_of(single(around(0.504, 0.002), tolerance=0.001))


def test_intervals_that_are_too_narrow_are_blamed_on_the_standard_error():
    text = text_of(single(around(0.5, 0.02), std_error=0.005))
    assert "too narrow" in text
    assert "small bias" not in text


def test_noise_is_neither_bias_nor_its_absence():
    text = text_of(single(around(0.6, 0.5, reps=10), std_error=0.5))
    assert "more replications" in text
    assert "close to the truth" not in text


def test_wild_estimates_are_pointed_out():
    draws = around(0.5)
    assert "wild" not in text_of(single(draws))
    draws[:2] = 1e4
    assert "a few wild estimates of beta" in text_of(single(draws))


def test_a_true_zero_is_judged_against_the_spread():
    assert judged(single(around(0.02), truth=0))["verdict"].item() == "biased"
    assert judged(single(around(0.0), truth=0))["verdict"].item() == "clean"


def test_failures_are_part_of_the_finding():
    fits = {"a": {"beta": around(0.5)}, "b": {"beta": around(0.5, reps=60)}, "c": {}}
    text = text_of(made_up({"base": fits}, {"beta": 0.5}))
    assert "b failed in 40 of 100" in text
    assert "c failed in every replication" in text


def test_a_large_study_is_told_briefly_and_leaves_no_estimator_out():
    truth = {f"p{number}": 1.0 for number in range(8)}
    fits = {f"e{n:02}": dict.fromkeys(truth, around(1 + 0.02 * n, reps=20)) for n in range(15)}
    for scenarios in (5, 9):
        passages = finding(made_up({f"s{n}": fits for n in range(scenarios)}, truth))
        for passage in passages:
            assert all(label in " ".join(passage.sentences) for label in fits)
        assert sum(len(passage.sentences) for passage in passages) <= 15


def test_replications_that_repeat_each_other_draw_a_caution():
    assert cautions(single(around(0.5))) == []
    (caution,) = cautions(single(around(0.5, reps=50).repeat(2)))
    assert "50 of 100 replications repeat" in caution
