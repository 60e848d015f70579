"""The public streams: the only code that touches a state or its lock."""

import sys

from bwald_stream._diagnostics import problems
from bwald_stream._results import result

from . import group, stop_rules
from .stream import WaldStream as WaldStream

# A pickle names its class's module, and released ones name these, or this package. Python
# imports a module's parents first, so those must be found too.
_FORMER_HOMES = {
    "_core": result,
    "_core.group_result": result,
    "_core.inference": problems,
    "_core.inference.problems": problems,
    "_core.result": result,
    "_core.stopping": stop_rules,
    "_group": group,
    "_inference": problems,
    "_inference.problems": problems,
    "_result": result,
    "_stopping": stop_rules,
}
sys.modules.update({f"bwald_stream.{name}": home for name, home in _FORMER_HOMES.items()})
