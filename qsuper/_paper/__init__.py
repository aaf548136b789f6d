"""The algorithms of Lang and Lu, and the solvers on block rows that grew out of them."""
