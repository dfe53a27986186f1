"""Sightings of points, with the points eliminated. See docs/estimator.md#reprojection."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from onboard.slam.arrays import Array, Table, bare_kernel, kernel
from onboard.slam.geometry.camera import ray_error
from onboard.slam.geometry.lens import LENS_SIZE
from onboard.slam.window.elimination import GROUP_SIZE, Eliminated, PointRows, eliminate, lay_out
from onboard.slam.window.variables import Variables, cauchy_cost, cauchy_weight

_BEHIND = 1e6  # the squared residual charged for a point behind its camera
_FAR_APART = 0.02  # in the rays' units
_ROW, _ERROR = 16, 6 + LENS_SIZE  # padded to a whole number of vector registers


@dataclass
class Observations(Table):
    """Each row is one point seen from one pose; no pair occurs twice."""

    pose: Array
    point: Array
    rays: Array
    sigmas: Array


class LensModel(NamedTuple):
    """How observed rays depend on the lenses. With no rows, they do not."""

    slots: Array  # for each pose, its camera's row in `Variables.lenses`
    assumed: Array  # for each pose, the correction that its rays already have
    jacobians: Array  # for each observation, (2, 8)

    @classmethod
    def fixed(cls) -> "LensModel":
        return cls(np.empty(0, np.int64), np.empty((0, LENS_SIZE)), np.empty((0, 2, LENS_SIZE)))


@kernel
def corrected_rays(rays: Array, pose: Array, model: LensModel, lenses: Array) -> Array:
    """The observed rays, as these lenses would have given them."""
    rays = rays.copy()
    for i in range(len(model.jacobians)):
        for k in range(LENS_SIZE):
            change = lenses[model.slots[pose[i]], k] - model.assumed[pose[i], k]
            rays[i, 0] += model.jacobians[i, 0, k] * change
            rays[i, 1] += model.jacobians[i, 1, k] * change
    return rays


@kernel
def fitted_rays(poses: Array, points: Array, pose: Array, point: Array, rays: Array) -> Array:
    """The predicted rays, or the observed ones where the two are far apart."""
    fitted, J = rays.copy(), np.empty((2, 6))
    for i in range(len(pose)):
        x, y, depth = ray_error(poses[pose[i]], points[point[i]], rays[i], J)
        if depth > 0.0 and x * x + y * y < _FAR_APART**2:
            fitted[i, 0] += x
            fitted[i, 1] += y
    return fitted


@bare_kernel
def _square_errors(poses: Array, points: Array, seen: tuple[Array, ...], J: Array, squares: Array) -> None:
    pose, point, rays, sigmas = seen
    for i in range(len(pose)):
        x, y, depth = ray_error(poses[pose[i]], points[point[i]], rays[i], J)
        squares[i] = (x * x + y * y) / sigmas[i] ** 2 if depth > 0.0 else _BEHIND


class _Sums(NamedTuple):
    """What a pass over the observations leaves, beside the points' part."""

    squares: Array  # of each observation
    products: Array  # for each pose, J'J and J'r of its 6 columns and its lens's 8
    rows: Array  # room for one observation's two rows of those columns, and then its error


@bare_kernel
def _accumulate(
    poses: Array, points: Array, seen: tuple[Array, ...], model: LensModel, sums: _Sums, of_points: PointRows
) -> None:
    pose, point, rays, sigmas = seen
    squares, products, rows = sums
    lens_size = LENS_SIZE if len(model.jacobians) else 0
    for i in range(len(pose)):
        x, y, depth = ray_error(poses[pose[i]], points[point[i]], rays[i], rows)
        squares[i] = (x * x + y * y) / sigmas[i] ** 2 if depth > 0.0 else _BEHIND
        if depth <= 0.0:
            continue
        weight = cauchy_weight(squares[i]) / sigmas[i] ** 2
        for k in range(lens_size):
            rows[0, 6 + k], rows[1, 6 + k] = -model.jacobians[i, 0, k], -model.jacobians[i, 1, k]
        rows[0, _ERROR], rows[1, _ERROR] = x, y
        product = products[pose[i]]
        for a in range(6 + lens_size):
            first, second = weight * rows[0, a], weight * rows[1, a]
            for b in range(_ROW):
                product[a, b] += first * rows[0, b] + second * rows[1, b]
        place = of_points.places[point[i]]
        column = of_points.pose_columns[place // GROUP_SIZE, pose[i]]
        for a in range(3):
            first, second = -weight * rows[0, 3 + a], -weight * rows[1, 3 + a]
            of_points.gradient[place, a] += first * x + second * y
            by_pose = of_points.coupling[place, a, column:]
            for b in range(6):
                by_pose[b] = first * rows[0, b] + second * rows[1, b]
            for b in range(3):
                of_points.blocks[place, a, b] -= by_pose[3 + b]
            if lens_size:
                by_lens = of_points.coupling[place, a, LENS_SIZE * model.slots[pose[i]] :]
                for b in range(LENS_SIZE):
                    by_lens[b] += first * rows[0, 6 + b] + second * rows[1, 6 + b]


@bare_kernel
def _add_products(products: Array, model: LensModel, H: Array, g: Array) -> None:
    size = 6 + LENS_SIZE if len(model.jacobians) else 6
    for k in range(len(products)):
        lens_offset = 6 * len(products) + LENS_SIZE * model.slots[k] - 6 if size > 6 else 0
        for a in range(size):
            row = a + (6 * k if a < 6 else lens_offset)
            g[row] += products[k, a, _ERROR]
            for b in range(size):
                H[row, b + (6 * k if b < 6 else lens_offset)] += products[k, a, b]


@dataclass(frozen=True)
class Reprojection:
    observations: Observations
    damping: Array  # for each point, 1/m²: it bounds the step along a ray with no parallax
    lens_model: LensModel = field(default_factory=LensModel.fixed)

    def of(self, rows: Array) -> "Reprojection":
        """With only the observations in a mask."""
        model = self.lens_model
        if len(model.jacobians):
            model = model._replace(jacobians=np.compress(rows, model.jacobians, axis=0))
        return Reprojection(self.observations[rows], self.damping, model)

    def squared_errors(self, x: Variables) -> Array:
        squares = np.empty(len(self.observations))
        _square_errors(x.poses, x.points, self._seen(x), np.empty((2, 6)), squares)
        return squares

    def cost(self, x: Variables) -> float:
        return cauchy_cost(self.squared_errors(x))

    def linearise(self, x: Variables, H: Array, g: Array) -> tuple[float, Eliminated]:
        """Add the Schur complement on the poses and lenses to H and g."""
        seen = self.observations
        sums = _Sums(np.empty(len(seen)), np.zeros((len(x.poses), _ROW, _ROW)), np.zeros((2, _ROW)))
        of_points, columns = lay_out(x, seen.pose, seen.point)
        _accumulate(x.poses, x.points, self._seen(x), self.lens_model, sums, of_points)
        _add_products(sums.products, self.lens_model, H, g)
        return cauchy_cost(sums.squares), eliminate(of_points, columns, self.damping, H, g)

    def _seen(self, x: Variables) -> tuple[Array, ...]:
        seen = self.observations
        return (
            seen.pose,
            seen.point,
            corrected_rays(seen.rays, seen.pose, self.lens_model, x.lenses),
            seen.sigmas,
        )
