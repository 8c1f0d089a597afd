"""The schedule: how many blocks run side by side, where, and how their sums combine.

A kernel is a function of one block. `add_up` and `map_blocks` run it in one of three ways.

- Wide, on an accelerator: as many blocks under `vmap` as memory allows, since each turn of a loop
  costs a launch however little it does.
- Narrow, inside a program on a CPU: one block at a time, which keeps it in a core's cache.
- On threads, in a plain call on a CPU: runs of blocks go through the narrow program on every
  core. XLA runs two calls side by side, but not two loops of one call.

A mesh gives each device a share of the blocks, which it runs wide or narrow.
"""

from ib_jax._core.devices import wide
from ib_jax._core.schedule.lanes import map_rows
from ib_jax._core.schedule.loops import apart, most, padded, repeat, repeat_small
from ib_jax._core.schedule.passes import add_up, map_blocks
from ib_jax._core.schedule.programs import compiled, loop, program, when
from ib_jax._core.schedule.stacks import Blocks, Shared, room_for, with_shared, without_shared
from ib_jax._core.schedule.sums import Highest, merge
from ib_jax._core.schedule.threaded import on_threads
from ib_jax._core.schedule.waves import each_number, fold, map_numbers

__all__ = [
    "Blocks",
    "Highest",
    "Shared",
    "add_up",
    "apart",
    "compiled",
    "each_number",
    "fold",
    "loop",
    "map_blocks",
    "map_numbers",
    "map_rows",
    "merge",
    "most",
    "on_threads",
    "padded",
    "program",
    "repeat",
    "repeat_small",
    "room_for",
    "when",
    "wide",
    "with_shared",
    "without_shared",
]
