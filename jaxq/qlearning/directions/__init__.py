"""The second half of a step: from a move to the update direction f. Wrappers add to it."""
