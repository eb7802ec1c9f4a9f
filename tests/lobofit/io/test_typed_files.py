import pytest

from lobofit import InputError
from lobofit.io.joints import read_joints, read_weights
from tests.lobofit.io.making import save


@pytest.mark.parametrize(
    "text",
    [
        "1 0.25 0\n0 0.75 1",
        '\ufeff"1","0.25","0"\r\n\r\n"0","0.75","1"\r\n',
        "sep=;\n1;0,25;0\n0;0,75;1\n",
        "# joints by vertices; two\n1\t0,25\t0\n0\t7,5E-01\t1\n".encode("utf-16"),
    ],
)
def test_a_table_of_weights_however_it_was_saved(tmp_path, text):
    assert read_weights(save(tmp_path / "a.csv", text), 3, 2).toarray().tolist() == [[1, 0], [0.25, 0.75], [0, 1]]


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.csv", "1,0,0\n0,nan,1", "line 2 has 'nan'"),
        ("a.csv", "hips,neck\n1,0", "line 1 has 'hips'"),
        ("a.csv", "1,0,0\n0,,1", "line 2 has 2 weights, and the first has 3"),
        ("a.json", '{"Hips": [0, 1, 0],\n}', "not JSON, at line [12]"),
        ("a.json", '{"Hips": [0, null, 0]}', r"Hips is at \[0, None, 0\]"),
        ("a.json", '{"Neck": {"position": [0, 1, 0], "parent": "hips"}}', "parent of Neck is 'hips'"),
    ],
)
def test_a_slip_is_named_with_its_place(tmp_path, name, text, cause):
    path = save(tmp_path / name, text)
    with pytest.raises(InputError, match=rf"{name}: .*{cause}"):
        read_joints(path) if name == "a.json" else read_weights(path, 3, 2)
