"""Making names unique."""

import pytest

from tapservice.utils.names import distinct_names, unique_name


def test_a_taken_name_gets_the_first_free_number():
    assert unique_name("Mass", {"mass", "mass_2"}) == "Mass_3"
    assert unique_name("Mass", {"mass"}, ignore_case=False) == "Mass"


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        ("a b A", "a b A"),
        ("a a a", "a_1 a_2 a_3"),
        ("a a a_1 a_3", "a_2 a_4 a_1 a_3"),
        ("a a_1 a a_1", "a_2 a_1_1 a_3 a_1_2"),
    ],
)
def test_only_repeated_names_are_numbered(names, expected):
    assert distinct_names(names.split()) == expected.split()
