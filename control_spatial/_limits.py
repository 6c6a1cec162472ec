"""Sizes past which a call refuses before it allocates. The manual lists them."""

# States, inputs or outputs of a dense flat system. One square matrix of this size is 800 MB.
FLAT_SIZE = 10_000
# Labels, poles or blocks of a kernel that are written out as one list.
LIST_SIZE = 10_000_000
# States or inputs of one window, and of the stacked windows of sites that B1 ties together.
WINDOW_SIZE = 3_000
# Numbers held by one simulated response: 8 GB.
RESPONSE_SIZE = 1_000_000_000


def require_dense(size: int, subject: str, remedy: str) -> None:
    if size > FLAT_SIZE:
        raise ValueError(
            f"{subject} needs dense matrices with {size:,} rows or columns, and the limit is "
            f"{FLAT_SIZE:,}; {remedy}"
        )


# Steps that one message takes. Each adds states to a design and to its links.
DELAY_STEPS = 200


# Subcontrollers that are exported, or whose links are listed.
LISTED_SITES = 1_000_000
