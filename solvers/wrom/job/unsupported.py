"""This module explains keys that users will try, and that wrom lacks or names otherwise."""

import re

_STATE_EQUATION = ("Mesh", "Equation", "Boundary", "Robin")
_PROBLEM = ("Tables", *_STATE_EQUATION, "Control", "Objective", "Observation")
_BOUNDS = r"lower|upper|bounds?|min|max"
_OF_THE_STATE = "bounds on the state are stated as [[limit]], with lower or upper"
_OF_THE_CONTROL = "the control's bounds are control.lower and control.upper"
_PENALTIES = "the control's penalties are objective.alpha, sparsity, rate and smoothness"
_SHARED = "a control for all parameters has control.shared and objective.risk"
_CORRELATED = 'correlations are stated as law.correlations = [["a", "b", 0.7]]'
#: Each row has the schema's tables, a pattern of keys, and the answer. The first match wins.
_ANSWERS = [
    (_PROBLEM, r"periodic\w*", 'periodic sides are stated as mesh.periodic = ["x"]'),
    (_PROBLEM, rf"state_({_BOUNDS}|constraints?)|constraints?|limits", _OF_THE_STATE),
    (("Control",), _BOUNDS, _OF_THE_CONTROL),
    ((*_PROBLEM, "Output"), _BOUNDS, f"{_OF_THE_STATE}; {_OF_THE_CONTROL}"),
    (_PROBLEM, r"h1\w*|\w*_h1|penalty|norm|regulari[sz]ation", _PENALTIES),
    (_PROBLEM, r"sparsity|l1|beta", "the weight of the control's L¹ norm is objective.sparsity"),
    (_PROBLEM, r"shared|risk|cvar", _SHARED),
    (_PROBLEM, r"budget|nominal", "this is a key of [control]"),
    ((*_PROBLEM, "Actuator"), r"rate|smoothness", "this is a key of [objective]"),
    (("Tables", "Parameter"), r"correlations?|covariance|copula", _CORRELATED),
    (("Parameter",), r"samples|file|table", 'a table is named as law.samples = "FILE"'),
    (("Limit",), r"time", "a limit at one instant a has during = [a, a]"),
]


def lacking(table: str, key: str) -> str | None:
    """Return the explanation for an unknown key in a table of the schema, if there is one."""
    for tables, pattern, answer in _ANSWERS:
        if table in tables and re.fullmatch(pattern, key.lower()):
            return answer
    return None
