import random

import pytest

from lobofit.errors import InputError
from manifests.schema import SCHEMA, to_table
from pipeline.where import Where
from tests.support import made_row

TABLE = to_table(
    [
        made_row("a_1", "people/1", stretch=1.1, pose_flagged=False, recorded_at=0),
        made_row("ab1", "people/2", stretch=1.3, pose_flagged=True, frame=4, recorded_at=2 * 10**15),
        made_row("null", "x = 1", stretch=None),
    ]
)


@pytest.mark.parametrize(
    ("conditions", "garments"),
    [
        ([], "a_1 ab1 null"),
        (["stretch<1.2"], "a_1"),
        ([" stretch >= 1.1", "frame==4"], "ab1"),
        (["stretch=null"], "null"),
        (["stretch!=1.1"], "ab1 null"),
        (["garment='null'", "garment=ab1"], "ab1 null"),
        (["garment!=ab1", "garment!=a_1"], "null"),
        (["avatar=x = 1"], "null"),
        (["avatar~people/*", "garment~?_1"], "a_1"),
        (["pose_flagged=False"], "a_1"),
        (["recorded_at>2026-01-01"], "ab1"),
    ],
)
def test_conditions_choose_rows(conditions, garments):
    assert Where.of(conditions)(TABLE)["garment"].to_pylist() == garments.split()


@pytest.mark.parametrize(
    ("condition", "cause"),
    [("strech<1", "mean stretch"), ("stretch", "a value"), ("stretch<nan", "a number"), ("pose_flagged=2", "true or")],
)
def test_a_bad_condition_is_named(condition, cause):
    with pytest.raises(InputError, match=f"--where {condition}: .*{cause}"):
        Where.of([condition])


def test_any_condition_on_any_column_filters_or_is_refused():
    values, draw = (
        ["", "1", "-1e400", "null", "true", "'", "%_\\*[", "2026-13", "9999-01-01", "\udc80", "é"],
        random.Random(0),
    )
    for column in SCHEMA.names * 8:
        condition = column + draw.choice(["=", "!=", "<", ">=", "~", "?"]) + draw.choice(values)
        try:
            assert len(Where.of([condition])(TABLE)) <= len(TABLE)
        except InputError as error:
            assert condition in str(error)
