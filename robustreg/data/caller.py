"""The variables of the code that called robustreg, which a formula or a condition may refer to."""

from __future__ import annotations

import inspect
import sys
from collections import ChainMap
from collections.abc import Mapping
from types import FrameType
from typing import Any


def scope_of_caller() -> Mapping[str, object]:
    """The local and global variables of the first caller outside this package."""
    frame: FrameType = sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == "robustreg":
        frame = frame.f_back
    scopes = [_local_variables(frame)]
    while frame.f_back and frame.f_code.co_name in ("<listcomp>", "<dictcomp>", "<setcomp>"):  # before Python 3.12
        frame = frame.f_back
        scopes.append(_local_variables(frame))
    return ChainMap(*scopes, frame.f_globals)


def _local_variables(frame: FrameType) -> dict[str, Any]:
    """A frame's local variables, read without keeping them alive.

    Before Python 3.13, `f_locals` copies a function's variables to a dict that lives until the function returns, so
    a later `del data` would free nothing. They are taken out of that dict again, unless the caller holds it too.
    """
    shared, code = frame.f_locals, frame.f_code
    is_copy = type(shared) is dict and code.co_flags & inspect.CO_OPTIMIZED
    if not is_copy or sys.getrefcount(shared) > 3:  # the frame, `shared` and the argument
        return shared
    variables = shared.copy()
    if frame.f_trace is None:  # a debugger writes the dict back to the function
        for name in (*code.co_varnames, *code.co_cellvars, *code.co_freevars):
            shared.pop(name, None)
    return variables
