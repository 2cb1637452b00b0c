"""The lock that is held while compiling, and while importing what that needs."""

import os
import threading

compiling = threading.RLock()

# A fork waits for it, so that the child inherits no lock that another thread holds.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=compiling.acquire,
        after_in_parent=compiling.release,
        after_in_child=compiling._at_fork_reinit,  # type: ignore[attr-defined]
    )
