"""The forward model in torch, for accelerators: real tensors, fixed shapes, and no reading back.

It follows the compiled kernel step by step, except that a batch of images shares one pool of cells.
The pool's axis comes last in every tensor, so that each operation runs along it.
"""
