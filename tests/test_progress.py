import time

import pytest

from control_smc import progress
from control_smc.progress import Progress, show_progress


@pytest.fixture
def no_display_delay(monkeypatch):
    monkeypatch.setattr(progress, "DISPLAY_DELAY", 0)


def test_short_call_prints_nothing(capsys):
    with Progress("search", enabled=True) as display:
        display.update(0.5)
    assert capsys.readouterr() == ("", "")


def test_long_call_prints_completed_fraction(no_display_delay, capsys):
    with Progress("search", enabled=True) as display:
        display.update(0.5)
        time.sleep(0.1)
    assert "search:  50%" in capsys.readouterr().err


def test_call_without_updates_prints_elapsed_time(no_display_delay, capsys):
    show_progress("design")(time.sleep)(0.1)
    assert "design: 00:00" in capsys.readouterr().err


def test_disabled_outer_call_suppresses_nested_display(no_display_delay, capsys):
    with Progress("search", enabled=False), show_progress("design"):
        time.sleep(0.1)
    assert capsys.readouterr().err == ""
