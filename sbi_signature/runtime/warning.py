"""Warn at the user's own line, however deep in this package and in sbi the cause was found."""

import sys
import warnings

LIBRARIES = ("sbi_signature", "sbi", "torch", "joblib", "contextlib", "functools")


def warn_user(message: str) -> None:
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
