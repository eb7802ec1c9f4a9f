import numpy as np
import pytest

from manifests.compare import NEW, NOT_COMPARABLE, REGRESSED, SAME, compare
from tests.support import made_row


@pytest.mark.parametrize(
    ("change", "kind"),
    [
        ({}, SAME),
        ({"wrinkle_error": 1.12}, SAME),  # past the absolute limit only
        ({"fit_error": 4e-4}, SAME),  # past the relative limit only
        ({"wrinkle_error": 1.3}, REGRESSED),
        ({"wrinkle_error": 3.0, "cycle_error": 0.0, "solver_version": 2, "fingerprint": "x"}, REGRESSED),
        ({"wrinkle_error": float("nan")}, REGRESSED),
        ({"wrinkle_error": None}, REGRESSED),
        ({"status": "rejected"}, REGRESSED),
        ({"status": "failed"}, REGRESSED),
        ({"wrinkle_error": 3.0, "input_hash": "other"}, NOT_COMPARABLE),
        ({"status": "rejected", "input_hash": "other"}, REGRESSED),
        ({"standoff": 0.004, "swallowed": 0.04, "seam_gap": 0.001}, SAME),
        ({"standoff": 0.006}, REGRESSED),
        ({"swallowed": 0.06}, REGRESSED),
        ({"seam_gap": 0.003}, REGRESSED),
        ({"status": "failed", "input_hash": "other"}, REGRESSED),
    ],
)
def test_one_row(change, kind):
    result = compare([made_row()], [made_row(**change)])
    assert result.verdicts[0].kind == kind and result.regressed == (kind == REGRESSED)


def test_worst_first_with_missing_and_new_rows():
    after = [made_row("a", wrinkle_error=1.5), made_row("b", wrinkle_error=9), made_row("d")]
    verdicts = compare([made_row(name) for name in "abc"], after).verdicts
    assert [(v.label[0], v.kind) for v in verdicts] == [
        ("c", REGRESSED),
        ("b", REGRESSED),
        ("a", REGRESSED),
        ("d", NEW),
    ]


def test_noise_raises_no_alarm_and_twice_as_slow_does():
    rng = np.random.default_rng(0)

    def night(slowdown=1.0, machine="m"):
        return [
            made_row(f"g{k}", runtime_s=slowdown * (1 + k) * rng.lognormal(0, 0.15), machine=machine) for k in range(6)
        ]

    assert [compare(night(), night()).runtime.kind for _ in range(20)] == [SAME] * 20
    assert all(compare(night(), night(2)).regressed for _ in range(20))
    assert compare(night(), night(2, "another")).runtime.kind == NOT_COMPARABLE


def test_a_row_that_always_failed_is_no_pass_and_a_lost_fit_error_regresses():
    assert not compare([made_row(status="failed")], [made_row(status="failed")]).compared
    assert compare([made_row()], [made_row(fit_error=None)]).regressed


@pytest.mark.parametrize(
    ("change", "kind"),
    [({}, SAME), ({"past_limits": "standoff squash"}, REGRESSED), ({"review": "rejected"}, REGRESSED)],
)
def test_a_baselines_review_stands_for_the_limits_that_it_overruled(change, kind):
    judged = {"judged": "rejected", "past_limits": "standoff"}
    tonight = made_row(status="rejected", **judged | change)
    assert compare([made_row(review="accepted", **judged)], [tonight]).verdicts[0].kind == kind
