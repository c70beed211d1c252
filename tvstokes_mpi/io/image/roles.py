"""Telling the role of each axis, from what the file says and what the user says."""

import math
from dataclasses import replace

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.image.axes import Axes
from tvstokes_mpi.io.image.description import Axis, Description
from tvstokes_mpi.io.image.stored import Stored


def find_axes(stored: Stored, channel_axis: int | None, stack_axes: tuple[int, ...]) -> Axes:
    shape, roles = tuple(int(size) for size in stored.array.shape), stored.description.roles
    if len(shape) < 2 or math.prod(shape) < 2:
        raise InputError(f"{stored.name} has shape {shape}; an image needs 2 dimensions and at least 2 pixels")
    given = [("--channel-axis", channel_axis)] * (channel_axis is not None) + [("--stack-axis", n) for n in stack_axes]
    named: list[int] = []
    for flag, axis in given:
        if axis is None or not -len(shape) <= axis < len(shape):
            raise InputError(f"{flag} {axis} is not an axis of {stored.name}, which has shape {shape}")
        if axis % len(shape) in named:
            raise InputError(f"{given[named.index(axis % len(shape))][0]} and {flag} name the same axis")
        named.append(axis % len(shape))

    left = [axis for axis in range(len(shape)) if axis not in named]
    declared = [axis for axis in left if roles[axis : axis + 1] in ("Y", "X")]
    has_channels = any(roles[axis : axis + 1] in ("S", "C") and shape[axis] > 1 for axis in left)
    if len(declared) == 2 and (has_channels or min(shape[axis] for axis in declared) > 1):
        left = declared
    if len(left) < 2:
        raise InputError(f"{stored.name} has shape {shape}, so the axes that you named leave no 2-D plane")
    if sum(shape[axis] > 1 for axis in left) > 2:
        if len(declared) != 2:
            raise InputError(
                f"{stored.name} has {len(shape)} dimensions, shape {shape}, and does not say which two are the "
                "image's; name the others with --channel-axis or --stack-axis, which may be given several times"
            )
        left = declared
    y, x = sorted(sorted(left, key=lambda axis: (shape[axis] > 1, axis))[-2:])
    channel = named[0] if channel_axis is not None else roles.rfind("S" if "S" in roles else "C")
    return Axes(shape, y, x, None if channel in (-1, y, x) else channel)


def find_volume(stored: Stored, channel_axis: int | None, stack_axes: tuple[int, ...]) -> Axes:
    """Its depth is the one axis left, or the file's Z, or else the last that the user has named as one of slices."""
    shape, roles = tuple(stored.array.shape), stored.description.roles.ljust(len(stored.array.shape), "Q")
    named = [axis % len(shape) for axis in (*stack_axes, channel_axis) if axis is not None and shape]
    positions = [n for n, axis in enumerate(stored.description.axes) if axis.counts_positions]
    free = [n for n, size in enumerate(shape) if size > 1 and n not in named and roles[n] not in "CST"]
    free = [n for n in free if n not in positions]
    if stored.against_volume and not stack_axes:
        raise InputError(
            f"{stored.name} may not be one volume: {stored.against_volume}. If it is one after all, add --stack-axis 0"
        )
    spatial = [n for n in free if roles[n] in "ZYX"]
    free = spatial if len(spatial) == 3 else free
    if len(free) == 3:
        z = next((n for n in free if roles[n] not in "YX"), free[0])
        return replace(find_axes(stored, channel_axis, (*stack_axes, z)), z=z)
    if len(free) > 3:
        raise InputError(
            f"{stored.name} has shape {shape}; name all but a volume's three axes with --channel-axis or --stack-axis"
        )
    axes = find_axes(stored, channel_axis, stack_axes)
    if not (slices := [axis % len(shape) for axis in stack_axes if shape[axis] > 1]):
        hint = ""
        if axes.count > 1:
            hint = "; channels, time points and stage positions do not count unless --stack-axis names them"
        raise InputError(f"--volume needs three spatial axes, and {stored.name} has shape {shape}{hint}")
    return replace(axes, z=slices[-1])


def with_roles(about: Description, axes: Axes) -> Description:
    """With a role for every axis. The user's choice of planes renames the axes only where the file says little."""
    given, plane = about.axes or (Axis(),) * len(axes.shape), {axes.y: "Y", axes.x: "X"}
    roles = [axis.role for axis in given]
    if "Y" not in roles or (set(roles) <= set("QYX") and {roles[axes.y], roles[axes.x]} != set("YX")):
        roles = [plane.get(n, role if role not in "YX" else "Q") for n, role in enumerate(roles)]
    if axes.channel is not None and roles[axes.channel] == "Q":
        roles[axes.channel] = "C"
    if axes.z is not None and roles[axes.z] == "Q" and "Z" not in roles:
        roles[axes.z] = "Z"
    return replace(about, axes=tuple(replace(axis, role=role) for axis, role in zip(given, roles, strict=True)))
