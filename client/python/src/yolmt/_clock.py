"""The clock behind every deadline that safety depends on."""

import sys
import time


def now() -> float:
    """Seconds that never go back. On Linux, unlike `time.monotonic`, they count a suspension."""
    if sys.platform == "linux":
        return time.clock_gettime(time.CLOCK_BOOTTIME)
    return time.monotonic()
