"""The limits on time and memory, past which a request is refused."""

from patchsim_bayes.errors import InputError

MAX_ARRAY_GIB = 8
MAX_DAYS = 36_525


def check_memory(floats: float, what: str) -> None:
    needed = 8 * floats / 2**30
    if needed > MAX_ARRAY_GIB:
        cause = f"{what} would need {needed:,.0f} GiB of memory, and the limit is {MAX_ARRAY_GIB}."
        raise InputError("", cause, "Use fewer patches, days or draws.")
