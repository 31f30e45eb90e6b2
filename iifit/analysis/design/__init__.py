"""The questions that a proposal asks: how errors scale, what reaches a goal, where to build."""
