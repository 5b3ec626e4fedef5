"""Users' functions as programs: traced at every call, and compiled once for each form."""

from halfwidth._inputs.programs.failures import OutsideRandomness, Untraceable, tracing
from halfwidth._inputs.programs.program import Program, call_compiled, trace
from halfwidth._inputs.programs.randomness import trace_repeatable
from halfwidth._inputs.programs.reading import (
    CALLBACK_WORK,
    constants_differ,
    discards_an_array,
    equations,
    excerpt,
    program_cost,
)

__all__ = [
    "CALLBACK_WORK",
    "OutsideRandomness",
    "Program",
    "Untraceable",
    "call_compiled",
    "constants_differ",
    "discards_an_array",
    "equations",
    "excerpt",
    "program_cost",
    "trace",
    "trace_repeatable",
    "tracing",
]
