import pytest

from splitrt._errors import InputError
from splitrt._units import format_bytes, format_ms, parse_bytes, parse_mbit


@pytest.mark.parametrize(
    ("spellings", "size"),
    [
        (["512MB", "512 mb", " 0.512 GB ", "512e6", "512_000 kB", "512\u00a0MB", 512_000_000, 512e6], 512_000_000),
        (["512MiB", "0.5 GiB", ".5gib", "512M", "512Mi", "536870912 bytes"], 536_870_912),
    ],
)
def test_sizes_take_the_usual_spellings(spellings, size):
    assert {parse_bytes(spelling) for spelling in spellings} == {size}


@pytest.mark.parametrize(
    "rate",
    ["10Mbit", "10 Mbps", "10mbps", "10 Mbit/s", "10 Mb/s", "10MBit", "0.01Gbit", "10000 kbps", "1.25MB/s", "10M", 10],
)
def test_rates_take_the_usual_spellings(rate):
    assert parse_mbit(rate) == pytest.approx(10)


@pytest.mark.parametrize("parse", [parse_bytes, parse_mbit])
@pytest.mark.parametrize("text", ["", "fast", "-1M", "0", "1,5G", "1e999", "1 2M", float("nan"), True])
def test_what_is_no_positive_quantity_is_refused_with_an_example(parse, text):
    with pytest.raises(InputError, match="such as"):
        parse(text)


@pytest.mark.parametrize("rate", ["10MB", "10 MBPS"])
def test_a_rate_that_may_be_bits_or_bytes_is_not_guessed(rate):
    with pytest.raises(InputError, match="bits or bytes"):
        parse_mbit(rate)


def test_a_rate_is_no_size():
    with pytest.raises(InputError, match="not a size"):
        parse_bytes("10Mbit")


def test_figures_are_shown_in_a_fitting_unit():
    assert [format_bytes(n) for n in (0, 1000, 1536, 2**20 - 1, 180 * 2**20)] == [
        "0 B",
        "1000 B",
        "1.5 KiB",
        "1 MiB",
        "180 MiB",
    ]
    assert [format_ms(ms) for ms in (0.25, 999.9, 12_340, 179_900, 3_900_000)] == [
        "0.25 ms",
        "1 s",
        "12.3 s",
        "3 min 0 s",
        "1 h 5 min",
    ]
