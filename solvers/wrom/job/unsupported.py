"""This module explains keys that users will try, and that wrom lacks or names otherwise."""

import re

_PROBLEM = (
    "Tables",
    "Mesh",
    "Equation",
    "Boundary",
    "Robin",
    "Control",
    "Objective",
    "Observation",
)
_BOUNDS, _OF_THE_STATE = r"lower|upper|bounds?|min|max", "bounds on the state are unsupported"
#: Each row has the schema's tables, a pattern of keys, and the answer. The first match wins.
_ANSWERS = [
    (_PROBLEM, r"periodic\w*", "periodic boundaries are unsupported"),
    (_PROBLEM, rf"state_({_BOUNDS}|constraints?)|constraints?", _OF_THE_STATE),
    (("Control",), _BOUNDS, "the control's bounds are control.lower and control.upper"),
    (
        (*_PROBLEM, "Output"),
        _BOUNDS,
        f"{_OF_THE_STATE}; the control's bounds are control.lower and control.upper",
    ),
    (
        _PROBLEM,
        r"h1\w*|\w*_h1|penalty|norm|regulari[sz]ation",
        "penalties other than alpha's L² norm and sparsity's L¹ norm are unsupported",
    ),
    (_PROBLEM, r"sparsity|l1|beta", "the weight of the control's L¹ norm is objective.sparsity"),
    (
        _PROBLEM,
        r"shared|risk|cvar",
        "a control for all parameters has control.shared and objective.risk",
    ),
]


def lacking(table: str, key: str) -> str | None:
    """Return the explanation for an unknown key in a table of the schema, if there is one."""
    for tables, pattern, answer in _ANSWERS:
        if table in tables and re.fullmatch(pattern, key.lower()):
            return answer
    return None
