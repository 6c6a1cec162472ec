"""What engineers are asked for, and how a closed loop is measured against it."""
