"""Where things are kept in the arrays of a `Work`."""

# Work.call: the numbers that describe one call.
ROLE = 0
FIRST = 1  # the steps to take, counted within the leg; kicks, plan and record begin at FIRST
LAST = 2
LOW = 3  # fun is evaluated at times in [LOW, HIGH] only
HIGH = 4
START = 5  # the leg's ends
END = 6
STEP = 7  # signed
STEPS = 8  # in the whole leg
OFFSET = 9  # steps in earlier legs
OUTPUTS = 10  # rows of `outputs`, or EVERY_NODE
RECORDING = 11
SCALE = 12
LANES = 13
MEMBERS = 14
KEY = 15  # four 32-bit words
# The step controller also keeps its state here, between calls.
MAX_STEP = 19
TIME = 20
ORDER = 21
KNOWN_DIFFERENCES = 22
STATUS = 23
NODE = 24
# Then come its short lists, each with room for the highest order.
SPANS, NEW_SPANS, RESCALING, INTEGRALS, NODES, CALL_SIZE = range(25, 126, 20)

EVERY_NODE = -1

# Roles of a group of paths.
ALONE = 0  # noise-free
PILOT = 1  # noise-free, and writes the kicks that the others read
QUIET = 2  # samples with their noise scaled to zero
COHERENT = 3
INDEPENDENT = 4
PROBE = 5  # coherent with z = 1: the estimate of the global error
# Jobs of the adaptive pilot.
CONTROL = 0
REVIEW = 1
LOCATE = 2

# Values of call[STATUS].
RUNNING = 0
FINISHED = 1
STEP_TOO_SMALL = 2
NOT_FINITE = 3

# Work.lane: numbers that each path has one of.
MEMBER = 0
PATH = 1
Z = 2
DEAD = 3
REACHED = 4  # the last node with a finite state
CALLS = 5
CURSOR = 6  # the next row of `outputs`
FACTORED = 7
DIVERGED = 8  # Newton's iteration gave up
ERROR_SUM = 9
ROUGH_SUM = 10
NOISE_SUM = 11
ROUGH_SINCE = 12  # the node from which the estimates have been too rough, or 0
DRIFT = 13
PARAMETERS = 14  # and onwards

# Work.state: rows of the size of the state.
CARRY = 0  # where the next leg starts
TRIAL_Y = 1
TRIAL_F = 2
KNOWN = 3
RESIDUAL = 4
CHANGE = 5
OWED = 6
LOST = 7
ROUGH_STATE = 8
RTOL = 9
ATOL = 10
NORMALS = 11
NORMALS_AT_ONCE = 8
RING = NORMALS + NORMALS_AT_ONCE  # the history of y, then that of f

# A row of Work.outputs: how to form one output from the history.
DUE = 0  # the node at which its history is complete
RIGHT = 1  # the node at or after it
THETA = 2  # its place in the interval, from 0 to 1
TERMS = 3  # 0 if it lies on the node
BLEND = 4  # and onwards: weights of the history

# A row of Work.plan: one adaptive step. Three lists of weights follow, each of the ring's depth.
PLAN_TIME = 0
PLAN_ORDER = 1
PLAN_WEIGHTS = 2
