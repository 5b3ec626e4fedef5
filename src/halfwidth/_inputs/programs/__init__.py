"""Users' functions as programs: traced at every call, and compiled once for each form."""

from halfwidth._inputs.programs.failures import OutsideRandomness, Untraceable, tracing
from halfwidth._inputs.programs.program import Program, call_compiled, run_compiled, trace
from halfwidth._inputs.programs.reading import (
    CALLBACK_WORK,
    equations,
    excerpt,
    type_of,
    with_invariants_done,
)
from halfwidth._inputs.programs.repeatable import trace_repeatable

__all__ = [
    "CALLBACK_WORK",
    "OutsideRandomness",
    "Program",
    "Untraceable",
    "call_compiled",
    "equations",
    "excerpt",
    "run_compiled",
    "trace",
    "trace_repeatable",
    "tracing",
    "type_of",
    "with_invariants_done",
]
