"""Names the rows of a front, so that no name covers another, or a point of the front.

Whether two names overlap depends on the size of the figure, its limits and its scales, all of which
the caller may change after `plot` returns. So the names are placed each time that the axes are drawn.
All lengths here are in points, and a box is its left, bottom, right and top.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib import patheffects, rcParams
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.transforms import Affine2D
from numpy.typing import NDArray

from ._plot_scene import Scene

#: The most rows that are offered a name. No picture has room for more.
_MOST_NAMES = 100
#: The distances from a point at which its name may start.
_REACHES = np.array([6.5, 13, 21, 31, 43, 57, 74])
#: The directions in which a name may lie from its point.
_ANGLES = np.radians(np.arange(0, 360, 15))
#: The free space beside a name, and above and below it.
_MARGINS = np.array([2.5, 0.75])
#: The radius of a point, and of the ring around a knee.
_DOT, _RING = 3.0, 7.0


class Labels(Artist):
    """Moves, shows or hides the names just before they are drawn, and draws the lines that lead to them."""

    def __init__(self, axes: Axes, scene: Scene, points: NDArray[Any], size: float) -> None:
        """Adds the names of `scene` to `axes`, in which `points` has the coordinates of each row."""
        super().__init__()
        is_drawn = np.isfinite(points).all(axis=1)
        named = np.array([row for row in scene.labels if is_drawn[row]], int)
        rows = named[_spread(axes.transScale.transform(points[named]), np.isin(named, scene.knees))]
        self.front, self.anchors, self.named = points[scene.front_rows], points[rows], points[named]
        self.is_knee = np.isin(rows, scene.knees)

        halo = [patheffects.withStroke(linewidth=2, foreground=axes.get_facecolor())]
        style: dict[str, Any] = {"textcoords": "offset points", "path_effects": halo, "in_layout": False}
        self.texts = [
            axes.annotate(scene.labels[row], points[row], (0, 0), ha="center", va="center", zorder=5, **style)
            for row in rows
        ]
        for text, is_knee in zip(self.texts, self.is_knee, strict=True):
            text.set(size=size, weight="bold" if is_knee else "normal", annotation_clip=False)
        #: The remark that there was no room for all names.
        self.remark = axes.annotate("", (0, 0), (0, 0), "axes fraction", zorder=5, gid="remark", **style)
        self.remark.set(size=size - 1, style="italic", alpha=0.75)
        #: The start and the end of each line from a point to its name, as last drawn.
        self.leaders = np.empty((0, 2, 2))
        self.set(zorder=2.9, in_layout=False)
        axes.add_artist(self)

    def place(self, anchors: Any, sizes: Any, is_in: Any, renderer: Any) -> tuple[Any, Any]:
        """Returns the centre of each name, and the end of its leader. Either is NaN if there is none.

        `anchors` are the named points in view, with the most wanted first, and `sizes` the width and
        height of their names. `is_in` says which of `self.anchors` they are.
        """
        raise NotImplementedError

    def frame(self, renderer: Any) -> Any:
        """Returns the box of the axes."""
        axes: Any = self.axes
        return axes.bbox.extents / renderer.points_to_pixels(1.0)

    def located(self, points: NDArray[Any], renderer: Any) -> tuple[NDArray[Any], NDArray[Any]]:
        """Returns where `points` of the data lie in the figure, and whether each is in view."""
        axes: Any = self.axes
        points, frame = (
            axes.transData.transform(points) / renderer.points_to_pixels(1.0),
            self.frame(renderer),
        )
        return points, ((points >= frame[:2]) & (points <= frame[2:])).all(axis=1)

    def draw(self, renderer: Any) -> None:
        pixels, wanted = renderer.points_to_pixels(1.0), self.located(self.named, renderer)[1].sum()
        # A hidden text has no size. The remark is measured at its longest.
        for text in self.texts:
            text.set_visible(True)
        self.remark.set(text=f"{wanted:,} of {wanted:,} named", visible=True)
        sizes = np.reshape([text.get_window_extent(renderer).size for text in self.texts], (-1, 2)) / pixels

        anchors, is_in = self.located(self.anchors, renderer)
        centres, ends = np.full((2, len(anchors), 2), np.nan)
        if is_in.any():
            centres[is_in], ends[is_in] = self.place(anchors[is_in], sizes[is_in], is_in, renderer)
        is_placed, offsets = np.isfinite(centres[:, 0]), np.nan_to_num(centres - anchors)
        for text, offset, is_shown in zip(self.texts, offsets, is_placed.tolist(), strict=True):
            text.set(position=tuple(offset), visible=is_shown)
        self.remark.set(
            text=f"{is_placed.sum():,} of {wanted:,} named", visible=bool(is_placed.sum() < wanted)
        )

        self.leaders = np.stack([anchors, ends], axis=1)[np.isfinite(ends[:, 0])]
        lines = LineCollection(list(self.leaders), colors=rcParams["text.color"], linewidths=0.5, alpha=0.55)
        lines.set(transform=Affine2D().scale(pixels), figure=self.figure)
        lines.draw(renderer)


class PointLabels(Labels):
    """The names in a scatter plot. Each in turn takes the best free place around its point."""

    def __init__(self, axes: Axes, scene: Scene, points: Any, is_max: Any, steps: Any, size: float) -> None:
        """`is_max` says for each axis whether higher values are better. Names avoid the lines `steps`."""
        super().__init__(axes, scene, points, size)
        self.better, self.steps = np.where(is_max, 1, -1), steps
        # The remark stands in the worst corner, far from the front.
        self.remark.xy = (float(not is_max[0]), float(not is_max[1]))
        alignment = {"ha": "left" if is_max[0] else "right", "va": "bottom" if is_max[1] else "top"}
        self.remark.set(position=tuple(4 * self.better), **alignment)
        if len(self.named):
            self._make_room(axes, points, size)

    def _make_room(self, axes: Axes, points: NDArray[Any], size: float) -> None:
        """Widens the data's limits on the better side of the front, where most names go."""
        needed = size * np.array([0.6 * max(len(text.get_text()) for text in self.texts) + 1, 2])
        shares = np.clip(needed / (np.array(axes.bbox.size) * 72 / axes.figure.dpi) - 0.02, 0, 0.25)
        scale = axes.transScale
        spans = np.ptp(scale.transform(points[np.isfinite(points).all(axis=1)]), axis=0)
        best = self.better * (self.better * scale.transform(self.named)).max(axis=0)
        axes.update_datalim(scale.inverted().transform([best + self.better * shares * spans]))
        axes.autoscale_view()

    def place(self, anchors: Any, sizes: Any, is_in: Any, renderer: Any) -> tuple[Any, Any]:
        axes: Any = self.axes
        directions = np.tile(np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)]), (len(_REACHES), 1))
        reaches = np.repeat(_REACHES, len(_ANGLES))
        # No row lies on the better side of a front, so a name hides nothing there.
        outward = self.better * np.where([axes.xaxis_inverted(), axes.yaxis_inverted()], -1, 1) / 2**0.5
        costs = reaches + 11 * (1 - directions @ outward)

        frame, is_knee = self.frame(renderer), self.is_knee[is_in]
        front, is_seen = self.located(self.front, renderer)
        # Points that fall on one spot need testing only once.
        front = np.unique(np.round(front[is_seen]), axis=0)
        rings, steps = _around(anchors[is_knee], _RING), self._segments(renderer)
        taken = np.array([self.remark.get_window_extent(renderer).extents]) / renderer.points_to_pixels(1.0)
        leaders = np.empty((0, 2, 2))

        centres, ends = np.full((2, len(anchors), 2), np.nan)
        for n, (anchor, size) in enumerate(zip(anchors, sizes, strict=True)):
            tips = anchor + directions * (reaches + (_RING - _DOT) * is_knee[n])[:, None]
            # The tip touches the name at a corner, or along a side if it points nearly along an axis.
            middles = tips + np.clip(2.5 * directions, -1, 1) * size / 2
            boxes = _around(middles, size / 2 + _MARGINS)
            lines = np.stack([np.broadcast_to(anchor, tips.shape), tips], axis=1)
            near = front[(abs(front - anchor) < size + _REACHES[-1] + 2 * _RING).all(axis=1)]

            is_free = ((boxes[:, :2] >= frame[:2]) & (boxes[:, 2:] <= frame[2:])).all(axis=1)
            is_free &= ~_overlap(boxes, np.vstack([taken, rings, _around(near, _DOT)])).any(axis=1)
            is_free &= ~_pierce(leaders, boxes).any(axis=0) & ~_pierce(lines, taken).any(axis=1)
            is_free &= ~_cross(lines, leaders).any(axis=1)
            free = np.flatnonzero(is_free)
            if not len(free):
                continue
            others = near[np.hypot(*(near - anchor).T) > _DOT]
            grazes = _pierce(lines[free], _around(others, 2)).any(axis=1)
            best = free[np.argmin(costs[free] + 25 * grazes + 30 * _overlap(boxes[free], steps).any(axis=1))]

            centres[n], taken = middles[best], np.vstack([taken, boxes[best]])
            # A name right beside its point needs no leader, unless another point is about as near.
            if reaches[best] > _REACHES[0] or _overlap(boxes[[best]], _around(others, 10)).any():
                ends[n], leaders = tips[best], np.vstack([leaders, lines[[best]]])
        return centres, ends

    def _segments(self, renderer: Any) -> NDArray[Any]:
        """Returns each straight piece of the steps as a thin box."""
        boxes = [np.empty((0, 4))]
        for line in self.steps:
            corners = np.round(self.located(line.outline(), renderer)[0])
            boxes.append(
                np.hstack([np.minimum(corners[:-1], corners[1:]), np.maximum(corners[:-1], corners[1:])])
            )
        return np.unique(np.vstack(boxes), axis=0)


class LineLabels(Labels):
    """The names in parallel coordinates, which stand in a column beside the ends of their lines."""

    def __init__(self, axes: Axes, scene: Scene, points: NDArray[Any], size: float) -> None:
        super().__init__(axes, scene, points, size)
        self.remark.xy = (1, 0)
        self.remark.set(ha="right", va="bottom")

    def place(self, anchors: Any, sizes: Any, is_in: Any, renderer: Any) -> tuple[Any, Any]:
        pitch = sizes[:, 1].max() + 2 * _MARGINS[1]
        # The lowest line is left to the remark.
        frame = self.frame(renderer) + [0, pitch, 0, 0]
        count = int(np.clip((frame[3] - frame[1]) / pitch, 0, len(anchors)))
        order = np.argsort(anchors[:count, 1], kind="stable")
        # Names are a pitch apart if their heights, less a pitch for each name below, never fall. The
        # mean of the running maximum and minimum is such a sequence, and moves a crowd both ways.
        steps = pitch * np.arange(count)
        wanted = anchors[order, 1] - steps
        rising = (np.maximum.accumulate(wanted) + np.minimum.accumulate(wanted[::-1])[::-1]) / 2
        heights = rising.clip(frame[1] + pitch / 2, frame[3] - pitch * (count - 0.5)) + steps

        centres, ends = np.full((2, len(anchors), 2), np.nan)
        ends[order] = np.column_stack([anchors[order, 0] + 26, heights])
        centres[order] = ends[order] + (sizes[order] / 2 + 2) * [1, 0]
        return centres, ends


def _spread(points: NDArray[Any], is_first: NDArray[Any]) -> list[int]:
    """Orders points for naming: those marked in `is_first`, then always the farthest from all before.

    So the ends of a front come early, and the names that fit are spread over all of it.
    """
    if not len(points):
        return []
    ranges = np.ptp(points, axis=0)
    points = points / np.where(ranges > 0, ranges, 1)
    distances = np.where(is_first, np.inf, 10 + np.hypot(*(points - points.mean(axis=0)).T))
    order: list[int] = []
    for _ in range(min(len(points), _MOST_NAMES)):
        order.append(int(distances.argmax()))
        nearer = np.minimum(distances, np.hypot(*(points - points[order[-1]]).T))
        distances = np.where(np.isinf(distances), distances, nearer)
        distances[order[-1]] = -1
    return order


def _around(centres: NDArray[Any], reach: Any) -> NDArray[Any]:
    """Returns the boxes that extend by `reach` to each side of `centres`."""
    return np.hstack([centres - reach, centres + reach])


def _overlap(boxes: NDArray[Any], others: NDArray[Any]) -> Any:
    """Returns whether each of `boxes` overlaps each of `others`."""
    return ((boxes[:, None, :2] < others[:, 2:]) & (boxes[:, None, 2:] > others[:, :2])).all(axis=2)


def _pierce(lines: NDArray[Any], boxes: NDArray[Any]) -> Any:
    """Returns whether each of `lines` passes through each of `boxes`."""
    start, step = lines[:, None, 0], (lines[:, 1] - lines[:, 0])[:, None]
    step = np.where(abs(step) < 1e-9, 1e-9, step)
    # For x and for y, these are the shares of the line at which it meets the box's two sides.
    meets = np.stack([(boxes[:, :2] - start) / step, (boxes[:, 2:] - start) / step])
    return meets.min(axis=0).max(axis=2).clip(0) < meets.max(axis=0).min(axis=2).clip(None, 1)


def _cross(lines: NDArray[Any], others: NDArray[Any]) -> Any:
    """Returns whether each of `lines` crosses each of `others`. A common start does not count."""

    def straddle(a: NDArray[Any], b: NDArray[Any]) -> Any:
        step, ends = (a[:, 1] - a[:, 0])[:, None, None], b - a[:, None, None, 0]
        return (step[..., 0] * ends[..., 1] - step[..., 1] * ends[..., 0]).prod(axis=2) < -1e-9

    return straddle(lines, others) & straddle(others, lines).T
