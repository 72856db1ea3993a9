//! The equations of a study near one point, and Newton's step there.
//!
//! Everything is held in a *frame*, in which the equations bend over distances of about 1.

use std::borrow::Cow;

use crate::kernel::cone::Cone;
use crate::kernel::spectral::{sorted_eigen, sorted_singular};
use crate::kernel::{Matrix, Vector};
use crate::model::clustered::Unknowns;

/// The step for differences, and the most that it may move the most extreme row.
const STEP: f64 = 1e-4;
const EXTREME_STEP: f64 = 3e-3;

/// The least curvature that differences can tell from none. One informative cluster gives about 1.
pub fn flatness(hessian: &Matrix) -> f64 {
    1e-5 + 1e-9 * hessian.amax()
}

/// The scales of the unknowns at one point.
#[derive(Clone)]
pub struct Frame {
    /// A change in the unknowns is this times a change in the frame. It is symmetric.
    pub axes: Matrix,
    pub inverse: Matrix,
    /// Short steps in the frame that stay in the cone, and their inverse.
    steps: Matrix,
    unstep: Matrix,
}

impl Frame {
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

    /// The derivatives along the frame's axes of values that make these `changes` over the steps.
    pub fn slopes(&self, changes: &[Vector]) -> Matrix {
        Matrix::from_columns(changes) * &self.unstep
    }

    /// The derivative of a gradient that makes these `changes`, wholly in the frame.
    pub fn jacobian(&self, changes: &[Vector]) -> Matrix {
        &self.axes * self.slopes(changes)
    }
}

/// A positive definite stand-in for a Hessian at `point`, and its inverse.
///
/// At a variance of 0 the criterion may be concave on the way out. Adding curvature that way alone
/// leaves Newton's steps along the boundary as they are.
fn convex(cone: &Cone, hessian: Matrix, point: &Vector) -> (Matrix, Matrix) {
    let floor = flatness(&hessian);
    let inverted = |matrix: Matrix| {
        let inverse = matrix.clone().cholesky()?.inverse();
        (inverse.trace() * floor < 1.0).then_some((matrix, inverse))
    };
    if let Some(found) = inverted(hessian.clone()) {
        return found;
    }
    let normal = cone.face(point, point).normal;
    let stiffness = hessian.columns(cone.free, point.len() - cone.free).norm() + 1.0;
    let stiffened = |factor: f64| &hessian + &normal * normal.transpose() * (factor * stiffness);
    [1.0, 3.0, 20.0].into_iter().find_map(|factor| inverted(stiffened(factor))).unwrap_or_else(|| {
        let (values, vectors) = sorted_eigen(stiffened(1.0));
        let power = |k: i32| {
            let values = values.map(|x| x.abs().max(floor).powi(k));
            &vectors * Matrix::from_diagonal(&values) * vectors.transpose()
        };
        (power(1), power(-1))
    })
}

/// A Jacobian that is ready to step with.
#[derive(Clone)]
pub struct Local<'a> {
    pub frame: Cow<'a, Frame>,
    /// What stands for the Jacobian, and its inverse.
    slope: Matrix,
    inverse: Matrix,
    /// Its product with a step in the frame has a length in standard errors.
    root: Matrix,
}

impl<'a> Local<'a> {
    /// From a `jacobian` at `point`. `None` if it is singular or not finite.
    pub fn new(
        unknowns: &Unknowns,
        frame: Cow<'a, Frame>,
        point: &Vector,
        jacobian: Matrix,
    ) -> Option<Self> {
        if !jacobian.norm().is_finite() {
            return None;
        }
        let (slope, inverse, root) = if unknowns.has_criterion {
            let (slope, inverse) =
                convex(&unknowns.cone, jacobian.symmetric_part(), &(&frame.inverse * point));
            let root = (&slope * 0.5).cholesky()?.unpack().transpose();
            (slope, inverse, root)
        } else {
            let root = jacobian.diagonal().map(|x| (0.5 * x.abs()).max(1e-3).sqrt());
            (jacobian.clone(), jacobian.lu().try_inverse()?, Matrix::from_diagonal(&root))
        };
        Some(Self { frame, slope, inverse, root })
    }

    /// Where Newton's step from `point` ends.
    pub fn advanced(&self, cone: &Cone, point: &Vector, gradient: &Vector) -> Vector {
        let Frame { axes, inverse, .. } = &*self.frame;
        axes * cone.minimum(&self.inverse, &(axes * gradient), &(inverse * point))
    }

    /// The length of a `change` in the unknowns, in standard errors.
    pub fn length(&self, change: &Vector) -> f64 {
        (&self.root * (&self.frame.inverse * change)).norm()
    }

    /// That of the change that an `error` in the gradient would make, were there no cone.
    pub fn length_of_error(&self, error: &Vector) -> f64 {
        (&self.root * (&self.inverse * (&self.frame.axes * error))).norm()
    }

    /// The least share of its curvature that `other`, in the same frame, has in any direction, or
    /// a little less.
    pub fn share_in(&self, other: &Local) -> f64 {
        let relative = &self.root * &self.inverse * &other.slope;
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
