"""The three methods, the two problems that they solve, and the loop that drives them."""
