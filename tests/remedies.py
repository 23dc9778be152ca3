"""Provokes a message, does what it says, and sees that the trouble is gone."""

import re

import pytest

import spdekit as sk


def case(message, call, *remedies, **trouble):
    """``call(**trouble)`` gives an error or a warning that matches `message`, and each remedy avoids it.

    A remedy is a dict of the arguments to change, or a function that makes one from the message's groups.
    """
    return pytest.param((message, call, trouble, remedies), id=re.sub(r"\W+", " ", message).strip()[:60])


def follow(message, call, trouble, remedies):
    """The suite turns spdekit's warnings into errors, so a remedy that draws a new one fails too."""
    with pytest.raises((sk.SpdekitError, sk.SpdekitWarning), match=message) as caught:
        call(**trouble)
    groups = re.search(message, str(caught.value)).groups()
    assert remedies
    for remedy in remedies:
        call(**trouble | (remedy(*groups) if callable(remedy) else remedy))
