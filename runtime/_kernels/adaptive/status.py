"""The status of a path that chooses its own steps. `_run.diagnose.failures` has the words."""

IDLE = -1  # the other family has it
RUNNING = 0

# The kernel has paused, and the driver may let it go on.
HITS_FULL = 1  # it has no room for more events
UNSUITED = 2  # the other family would do better
STALLED = 3  # it has had many setbacks, and made little progress
STUCK = 4  # it can take no step. Its ``cause`` is one of the failures below
REVIEW_DUE = 5  # the driver is to judge whether it has any hope

FINISHED = 6  # at its end, or at a terminal event. All above this are failures

# Those that the kernel finds.
STEP_TOO_SMALL = 7
NOT_FINITE = 8
NEWTON_DIVERGED = 9
NEWTON_SINGULAR = 10
EXCESS_WORK = 11  # too many steps from one output to the next
OUT_OF_STEPS = 12
ENDLESS_RESETS = 13
RESET_NOT_FINITE = 14
INCONSISTENT = 15  # no state meets the constraints

# Those for which the driver gives a path up.
TOO_SLOW = 16
STIFF = 17
CHATTERING = 18
AT_DOMAIN_EDGE = 19
OUT_OF_MEMORY = 20
