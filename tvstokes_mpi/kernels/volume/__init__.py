"""The kernels for volumes, each with a NumPy twin in `twins.py`.

A volume is a plane whose rows are those of its slices, one slice after another; `height` is that of a slice. Fields
have their components in the order z, y, x, and the dual's entry `3 a + b` is for the difference of component `a` along
axis `b`. Each axis's differences are multiplied by its entry in `weights`.
"""
