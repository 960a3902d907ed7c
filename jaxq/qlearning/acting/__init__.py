"""The first half of a step: who acts, and the sources that yield moves. Wrappers add to them."""
