//! The equations of a clustered model near one point, and Newton's step there.
//!
//! Everything is held on a *local scale*, on which the equations bend over distances of about 1.

use std::borrow::Cow;

use crate::clustered::Unknowns;
use crate::kernel::cone::{Cone, Face};
use crate::kernel::{sorted_eigen, sorted_singular, Matrix, Vector};

/// The step for differences, and the most that it may move the most extreme row.
const STEP: f64 = 1e-4;
const EXTREME_STEP: f64 = 3e-3;
/// The share of the cone's curvature that may go into a Hessian.
const BENT: f64 = 0.95;

/// The least curvature that differences can tell from none. One informative cluster gives about 1.
pub fn flatness(hessian: &Matrix) -> f64 {
    1e-5 + 1e-9 * hessian.amax()
}

/// The scales of the unknowns at one point.
#[derive(Clone)]
pub struct LocalScale {
    /// A change in the unknowns is this times a change on the local scale. It is symmetric.
    pub axes: Matrix,
    pub inverse: Matrix,
    /// Short steps on the local scale that stay in the cone, and their inverse.
    steps: Matrix,
    unstep: Matrix,
}

impl LocalScale {
    pub fn at(unknowns: &Unknowns, point: &Vector) -> Self {
        let cone = &unknowns.cone;
        let length = |j| if j < cone.free { STEP.min(EXTREME_STEP / unknowns.reach) } else { STEP };
        let lengths = Vector::from_fn(point.len(), |j, _| length(j));
        let steps = cone.inward() * Matrix::from_diagonal(&lengths);
        let unstep = steps.clone().try_inverse().unwrap_or_else(|| &steps * f64::NAN);
        Self { axes: cone.stretch(point, 0.5), inverse: cone.stretch(point, -0.5), steps, unstep }
    }

    /// The points that are this `multiple` of each step from `point`.
    pub fn around(&self, point: &Vector, multiple: f64) -> Vec<Vector> {
        (&self.axes * &self.steps * multiple).column_iter().map(|step| point + step).collect()
    }

    /// The derivatives along the local axes of values that make these `changes` over the steps.
    pub fn slopes(&self, changes: &[Vector]) -> Matrix {
        let height = changes.first().map_or(0, Vector::len);
        Matrix::from_fn(height, changes.len(), |i, j| changes[j][i]) * &self.unstep
    }

    /// The derivative of a gradient that makes these `changes`, wholly on the local scale.
    pub fn jacobian(&self, changes: &[Vector]) -> Matrix {
        &self.axes * self.slopes(changes)
    }
}

/// A positive definite stand-in for a Hessian, with its inverse.
#[derive(Clone)]
struct Convex {
    slope: Matrix,
    inverse: Matrix,
    /// Whether it holds a share of the curvature of the cone.
    is_bent: bool,
}

/// That of a `hessian` at `point`, where the criterion has this `gradient`.
///
/// At a singular covariance the criterion may be concave. Adding curvature on the way out of the
/// boundary leaves Newton's steps along it as they are. So does adding a share of the boundary's
/// own, if as much is taken from the gradient that presses against it.
fn convex(cone: &Cone, hessian: Matrix, point: &Vector, gradient: &Vector) -> Convex {
    let floor = flatness(&hessian);
    let inverted = |slope: Matrix, is_bent: bool| {
        let inverse = slope.clone().cholesky()?.inverse();
        (inverse.trace() * floor < 1.0).then_some(Convex { slope, inverse, is_bent })
    };
    if let Some(found) = inverted(hessian.clone(), false) {
        return found;
    }
    let Face { normal, curvature, .. } = cone.face(point, gradient);
    let stiffness = hessian.columns(cone.free, point.len() - cone.free).norm() + 1.0;
    let stiffened = |factor: f64| {
        &hessian + &curvature * BENT + &normal * normal.transpose() * (factor * stiffness)
    };
    let is_bent = curvature.amax() > 0.0;
    [1.0, 10.0, 300.0].into_iter().find_map(|x| inverted(stiffened(x), is_bent)).unwrap_or_else(
        || {
            let (values, vectors) = sorted_eigen(stiffened(1.0));
            let power = |k: i32| {
                let values = values.map(|x| x.abs().max(floor).powi(k));
                &vectors * Matrix::from_diagonal(&values) * vectors.transpose()
            };
            Convex { slope: power(1), inverse: power(-1), is_bent }
        },
    )
}

/// A Jacobian that is ready to step with.
#[derive(Clone)]
pub struct NewtonModel<'a> {
    pub scale: Cow<'a, LocalScale>,
    /// What stands for the Jacobian.
    convex: Convex,
    /// Its product with a step on the local scale has a length in standard errors.
    root: Matrix,
}

impl<'a> NewtonModel<'a> {
    /// From a `jacobian` at `point`. `None` if it is singular or not finite.
    pub fn new(
        unknowns: &Unknowns,
        scale: Cow<'a, LocalScale>,
        (point, gradient): (&Vector, &Vector),
        jacobian: Matrix,
    ) -> Option<Self> {
        if !jacobian.norm().is_finite() {
            return None;
        }
        let (convex, root) = if unknowns.has_criterion {
            let (point, gradient) = (&scale.inverse * point, &scale.axes * gradient);
            let convex = convex(&unknowns.cone, jacobian.symmetric_part(), &point, &gradient);
            let root = (&convex.slope * 0.5).cholesky()?.unpack().transpose();
            (convex, root)
        } else {
            let root = jacobian.diagonal().map(|x| (0.5 * x.abs()).max(1e-3).sqrt());
            let inverse = jacobian.clone().lu().try_inverse()?;
            (Convex { slope: jacobian, inverse, is_bent: false }, Matrix::from_diagonal(&root))
        };
        Some(Self { scale, convex, root })
    }

    /// Where Newton's step from `point` ends.
    pub fn advanced(&self, cone: &Cone, point: &Vector, gradient: &Vector) -> Vector {
        let (point, mut gradient) = (&self.scale.inverse * point, &self.scale.axes * gradient);
        if self.convex.is_bent {
            let normal = cone.face(&point, &gradient).normal;
            gradient -= &normal * normal.tr_mul(&gradient) * BENT;
        }
        &self.scale.axes
            * cone.minimum([&self.convex.slope, &self.convex.inverse], &gradient, &point)
    }

    /// The length of a `change` in the unknowns, in standard errors.
    pub fn length(&self, change: &Vector) -> f64 {
        (&self.root * (&self.scale.inverse * change)).norm()
    }

    /// That of the change that an `error` in the gradient would make, were there no cone.
    pub fn length_of_error(&self, error: &Vector) -> f64 {
        (&self.root * (&self.convex.inverse * (&self.scale.axes * error))).norm()
    }

    /// The least share of its curvature that `other`, on the same scale, has in any direction, or
    /// a little less.
    pub fn share_in(&self, other: &NewtonModel) -> f64 {
        let relative = &self.root * &self.convex.inverse * &other.convex.slope;
        let Some(relative) = self.root.tr_solve_upper_triangular(&relative.transpose()) else {
            return 0.0;
        };
        let loss = (&relative - Matrix::identity(relative.nrows(), relative.nrows())).norm();
        match loss {
            _ if loss < 0.1 => 1.0 - loss,
            _ if loss.is_finite() => sorted_singular(&relative).0.min(),
            _ => 0.0,
        }
    }
}
