import pytest

from lajax.cli.errors import InputError
from lajax.cli.templates import Template

VALUES = {"rate": 0.1 + 0.2, "cells": 40, "µ": -1e-100}


def filled(content):
    return Template("deck", content, VALUES).filled(VALUES)


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-be", "utf-32"]
)
def test_every_other_byte_is_kept(encoding):
    deck = "é {}\r\n\tn={}\rµ {} {{{{1, 2}}}} {{rate}} {{{}}}\n\x1a"
    template = deck.format("{{ rate }}", "{{cells}}", "{{ µ }}", "{{ rate:12.5e }}")
    expected = deck.format("0.30000000000000004", "40", "-1e-100", " 3.00000e-01")
    assert filled(template.encode(encoding)) == expected.encode(encoding)


def test_bytes_of_no_encoding_and_the_programs_own_braces_are_kept():
    others = b"\xff\x81\x83{ {2*{rate}} {{1},{2}} {{a+b}} {{rate}, {2}} "
    assert filled(others + b"\x83{{{cells:4d}}") == others + b"\x83{  40"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("{{ cells }}\r\n{{1}}\r{{ raet }}", "deck, line 3: 'raet'.*Did you mean 'rate'"),
        ("{{ rate }\n", "two braces"),
        ("{ rate }}\n", "two braces"),
        ("{{ rate:E12.5 }}", "not a format"),
        ("{{ rate:d }}", "not a format"),
        ("{{ µ:12.5e }}", "does not fit in 12 characters"),
    ],
)
def test_mistakes_are_named(content, message):
    with pytest.raises(InputError, match=message):
        filled(content.encode())


@pytest.mark.parametrize(("form", "warns"), [("12.5e", False), ("8.2f", True), (".2e", True)])
def test_a_format_that_loses_digits_warns(project, form, warns):
    project.write("input.txt", f"{{{{ slope:{form} }}}} {{{{ offset }}}}")
    status, _, err = project.lajax("check")
    assert status == 0
    assert ("loses digits of slope" in err) is warns
