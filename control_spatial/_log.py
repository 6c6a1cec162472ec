"""The package's logger. It is silent until the user configures `logging`.

INFO tells which path a solve took and why it fell back. DEBUG adds each step of a search.
"""

import logging

log = logging.getLogger("control_spatial")
log.addHandler(logging.NullHandler())
