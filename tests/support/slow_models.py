"""Models for real workers, which may be other processes. They keep their records in a folder."""

import os
import time

import numpy as np
from models import CutB


class Logged(CutB):
    """It notes each point as it begins and as it ends. The `nth` to begin `hangs`, `dies` or `raises`."""

    def __init__(self, folder, fault=None, nth=0, seconds=0.0, **kwargs):
        super().__init__(**{"elementwise": True, **kwargs})
        self.folder, self.fault, self.nth, self.seconds = folder, fault, nth, seconds

    def _evaluate(self, x, out, *args, **kwargs):  # without the count, which would change its fingerprint
        note(self.folder / "begun", x)
        if self.fault and len(begun(self.folder)) >= self.nth and is_first_to_make(self.folder / "fault"):
            self.fail()
        time.sleep(self.seconds * np.random.default_rng().lognormal())
        self.outputs(x, out)
        out["total"] = x.sum(axis=-1)
        note(self.folder / "ended", x)

    def fail(self):
        if self.fault == "dies":
            os._exit(1)
        if self.fault == "raises":
            raise ArithmeticError("diverged")
        wait_until((self.folder / "released").exists)


def wait_until(condition, seconds=60):
    for _ in range(100 * seconds):
        if condition():
            return
        time.sleep(0.01)
    raise TimeoutError("It has waited in vain.")


def is_first_to_make(path):
    try:
        path.mkdir()
    except FileExistsError:
        return False
    return True


def note(path, x):
    with open(path, "a") as file:
        file.write(f"{x.tobytes().hex()}\n")


def begun(folder):
    return _lines(folder / "begun")


def ended(folder):
    return _lines(folder / "ended")


def _lines(path):
    return path.read_text().split() if path.exists() else []
