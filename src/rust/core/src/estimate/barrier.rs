//! A logarithmic barrier that keeps a search inside the valid region.
//!
//! Halving a step at the boundary can stall there although the maximum is elsewhere. With the
//! penalty `weight * ln(1 + m0 / m)` on each margin `m`, the search can move along the boundary,
//! and reaches the best valid point as the weight falls. The penalty tends to 0 far from the
//! boundary, so it cannot cause divergence.

use crate::error::Result;
use crate::interface::{Model, Removal};
use crate::kernel::{Matrix, Vector};

/// A margin below this fraction of the average is on the edge: the weakest barrier leaves about
/// that.
const TOUCHING: f64 = 1e-4;

#[derive(Debug, Clone, Copy)]
pub struct Barrier {
    pub weight: f64,
    /// The margin `m0` at which the penalty starts to fade.
    pub reach: f64,
}

/// What a barrier adds to the deviance, the score and the information.
pub struct Penalty {
    pub deviance: f64,
    pub score: Vector,
    pub information: Matrix,
}

impl Barrier {
    /// A barrier that fades at the average margin, if the model has constraints.
    pub fn around(model: Model, t: &[f64]) -> Result<Option<Self>> {
        Ok(model.equations.constraints(t)?.map(|constraints| {
            let margins = (0..constraints.values.len()).map(|row| constraints.margin(row).max(0.0));
            Self { weight: 0.0, reach: margins.sum::<f64>() / constraints.values.len() as f64 }
        }))
    }

    /// Whether some row that remains is almost on the boundary.
    pub fn touches(self, model: Model, t: &[f64], removal: Removal) -> Result<bool> {
        Ok(model.equations.constraints(t)?.is_some_and(|constraints| {
            let mut kept = (0..constraints.values.len())
                .filter(|&row| model.applies(&constraints, row, removal));
            kept.any(|row| constraints.margin(row) < TOUCHING * self.reach)
        }))
    }

    pub fn penalty(self, model: Model, t: &[f64], removal: Removal) -> Result<Option<Penalty>> {
        let Some(constraints) = model.equations.constraints(t)? else { return Ok(None) };
        let (n, mut deviance) = (constraints.values.len(), 0.0);
        let (mut slopes, mut curvatures) = (vec![0.0; n], vec![0.0; n]);
        for row in (0..n).filter(|&row| model.applies(&constraints, row, removal)) {
            let sides = [
                (constraints.values[row] - constraints.bounds.0, 1.0),
                (constraints.bounds.1 - constraints.values[row], -1.0),
            ];
            for (margin, sign) in sides.into_iter().filter(|(margin, _)| !margin.is_infinite()) {
                let (near, far) = (margin.recip(), (margin + self.reach).recip());
                deviance += 2.0 * self.weight * (self.reach * near).ln_1p();
                slopes[row] += sign * self.weight * (near - far);
                curvatures[row] += self.weight * (near * near - far * far);
            }
        }
        let gradient = constraints.rows();
        Ok(Some(Penalty {
            deviance,
            score: gradient.combine(&slopes),
            information: gradient.gram(|row| curvatures[row]),
        }))
    }
}

/// A valid point near `t` that differs from it only within `basis`, if one can be found.
///
/// The rows that are too near the boundary are moved by least squares, to ever smaller margins.
pub fn move_inside(model: Model, mut t: Vector, basis: &Matrix) -> Result<Option<Vector>> {
    for room in [1e-2, 1e-5, 1e-8].into_iter().flat_map(|room| [room; 15]) {
        let Some(constraints) =
            model.equations.constraints(t.as_slice())?.filter(|_| basis.ncols() > 0)
        else {
            break;
        };
        let (low, high) = constraints.bounds;
        let push = |(row, value): (usize, &f64)| {
            let needed = (low + room - value).max(0.0) + (high - room - value).min(0.0);
            needed * f64::from(u8::from(model.applies(&constraints, row, Removal::default())))
        };
        let pushes: Vec<f64> = constraints.values.iter().enumerate().map(push).collect();
        if pushes.iter().all(|push| push.abs() < 0.5 * room) {
            return Ok(Some(t));
        }
        let gradient = constraints.rows();
        let mut normal =
            basis.tr_mul(&gradient.gram(|row| f64::from(u8::from(pushes[row] != 0.0)))) * basis;
        normal.set_diagonal(&normal.diagonal().add_scalar(1e-12 * normal.trace()));
        let Some(factor) = normal.cholesky() else { break };
        t += basis * factor.solve(&basis.tr_mul(&gradient.combine(&pushes)));
    }
    Ok(None)
}
