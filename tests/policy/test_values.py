import pytest
from hypothesis import given
from hypothesis import strategies as st

from sbxd.policy import values

NEARLY = st.text("0123456789.,-+ekmgtibshdn \u0663\u212a", max_size=8) | st.text(max_size=8)


@given(
    st.integers(0, 1000),
    st.sampled_from("kmgt"),
    st.sampled_from(["", "b", "B", "iB"]),
    st.booleans(),
)
def test_every_spelling_of_a_size_is_binary(number, unit, suffix, upper):
    text = f"{number}{' ' * upper}{unit.upper() if upper else unit}{suffix}"
    assert values.size(text) == number << 10 * ("kmgt".index(unit) + 1)


@given(st.integers(0, 99), st.integers(0, 99), st.integers(0, 99))
def test_the_parts_of_a_duration_add_up(hours, minutes, seconds):
    assert (
        values.duration(f"{hours}h{minutes}m {seconds}s") == hours * 3600 + minutes * 60 + seconds
    )


@pytest.mark.parametrize("parse", [values.size, values.duration])
@given(NEARLY | st.integers())
def test_anything_else_is_in_range_or_a_value_error(parse, value):
    try:
        number = parse(value)
    except ValueError:
        return
    assert 0 <= number <= 1 << 60
    assert isinstance(value, int) or not set(value) & set(",-+")
