import pytest

from ripplecast.lab.design_file import format_design, read_design
from ripplecast.protocol.codec.profiles import LINEAR, PAPER
from ripplecast.protocol.errors import UsageError

PLAIN = "k = 100\nn = 110\nweight = 3\n[phi]\n1 = 0.1\n2 = 0.5\n8 = 0.4\n"


@pytest.mark.parametrize("design", [PAPER, LINEAR])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_written_design_reads_back_as_the_same_code(tmp_path, design, encoding):
    (path := tmp_path / "code.toml").write_text(format_design(design), encoding, newline="\r\n")
    for size in (1, 3000, design.symbols):
        assert read_design(path).shape(size) == design.shape(size)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "k: Field required"),
        ("k = ", "Invalid value"),
        ("k = " + "[" * 5000, "nested|recursion"),
        ("\0", "binary"),
        ("#" * 2**21, "too large"),
        ("colour = 1\n" + PLAIN, "colour: Extra inputs"),
        (PLAIN.replace("k = 100", "k = 0"), "k: Input should be greater"),
        (PLAIN.replace("k = 100", "k = true"), "k: Input should be a valid integer"),
        (PLAIN.replace("k = 100", "k = 300000"), "the largest block"),
        (PLAIN.replace("110", "90"), "n is below k"),
        (PLAIN.replace("weight = 3", "weight = 11"), "weight must be 1 to 10"),
        (PLAIN.replace("weight = 3", "weight = 0"), "weight must be 1 to 10"),
        (PLAIN.replace("0.4", "0.3"), "sum to 1, not 0.9"),
        (PLAIN.replace("0.4", "nan"), "phi.8: .*finite"),
        (PLAIN.replace("0.1", "-0.1"), "phi.1"),
        (PLAIN.replace("8 =", "0 ="), "'0' is not a degree"),
        (PLAIN.replace("8 =", "02 ="), "'02' is not a degree"),
        (PLAIN.replace("8 =", "111 ="), "degree 111 is above n"),
        (PLAIN.replace("8 =", "900 =").replace("110", "1000"), "mean degree"),
        ("k_a = 2\nn_a = 8\nweight_a = 3\n" + PLAIN, "all of k_a, n_a and psi"),
        (PLAIN.replace("8 =", "[psi]\n8 ="), "all of k_a, n_a and psi"),
        ("k_a = 2\nn_a = 8\n" + PLAIN.replace("8 =", "[psi]\n8 ="), "weight_a must be 1 to 6"),
    ],
    ids=lambda value: value[:24],
)
def test_a_bad_file_gets_one_line_that_names_the_cause(tmp_path, text, message):
    (path := tmp_path / "code.toml").write_text(text)
    with pytest.raises(UsageError, match=rf"code\.toml: .*({message})") as caught:
        read_design(path)
    assert "\n" not in str(caught.value)
