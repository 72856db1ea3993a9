//! A real test for separation: is there a direction along which the likelihood never falls?
//!
//! The likelihood names constraints `a_j . v >= 0` that such a direction must respect. By Stiemke's
//! theorem none exists exactly when some strictly positive combination of the `a_j` is zero. So we
//! shorten `b + sum lambda_j a_j` over `lambda >= 0`, where `b` is one positive combination, by
//! Lawson and Hanson's active-set method. A remainder that is not zero is itself the direction.
//! The constraints are never listed: each round asks only for the one that is most violated.

use crate::error::{Error, Result};
use crate::kernel::products::{dot, norm};
use crate::kernel::qr::{invert_root, root_of_rows};
use crate::kernel::{Matrix, Vector};
use crate::model::likelihood::Removal;
use crate::model::Model;

/// Overlap smaller than this, relative to the largest move, is rounding.
const OVERLAP: f64 = 1e-9;

/// The constraints in use, and their positive multipliers.
#[derive(Default)]
struct ActiveSet {
    constraints: Vec<Vector>,
    multipliers: Vec<f64>,
}

impl ActiveSet {
    /// Takes in one more constraint and returns the shortest remainder; `None` if there is no
    /// progress.
    fn admit(&mut self, constraint: Vector, start: &Vector) -> Option<Vector> {
        self.constraints.push(constraint);
        self.multipliers.push(0.0);
        while (1..=start.len()).contains(&self.constraints.len()) {
            let columns = Matrix::from_columns(&self.constraints);
            let (q, r) = columns.clone().qr().unpack();
            let wanted = r.solve_upper_triangular(&-q.tr_mul(start))?;
            let reach = |k: usize| self.multipliers[k] / (self.multipliers[k] - wanted[k]);
            let blocking = (0..wanted.len())
                .filter(|&k| wanted[k] <= 0.0)
                .min_by(|&a, &b| reach(a).total_cmp(&reach(b)));
            let Some(blocking) = blocking else {
                self.multipliers = wanted.as_slice().to_vec();
                let remainder = start + columns * wanted;
                // Projecting once more keeps a short remainder orthogonal to the active constraints.
                return Some(&remainder - &q * q.tr_mul(&remainder));
            };
            let share = reach(blocking);
            self.multipliers
                .iter_mut()
                .zip(&wanted)
                .for_each(|(now, wanted)| *now += share * (wanted - *now));
            self.constraints.remove(blocking);
            self.multipliers.remove(blocking);
        }
        None
    }
}

/// A direction in which the likelihood of the remaining data rises for ever, if there is one.
///
/// Only a linear predictor can be tested; for any other the answer is `None`.
pub fn direction_of_recession(model: Model, removal: Removal) -> Result<Option<Vector>> {
    let Some(linear) = model.linear() else { return Ok(None) };
    let (design, weights) = (linear.rows(), model.likelihood.summed_constraints(removal)?);
    if weights.iter().all(|&weight| weight == 0.0) {
        return Ok(None);
    }
    // The model's own coordinates stretch a separating direction enormously; these do not.
    let basis = match invert_root(&root_of_rows(model.control, design)?) {
        Err(Error::Singular { .. }) => return Ok(None),
        basis => basis?,
    };
    let start = basis.tr_mul(&design.combine(&weights)) / norm(&weights);
    let (mut remainder, mut active) = (start.clone(), ActiveSet::default());
    for _ in 0..100 + 20 * start.len() {
        model.control.check()?;
        if remainder.norm() < 1e-10 {
            break;
        }
        let direction = &basis * remainder.normalize();
        let moves: Vec<f64> = design.iter().map(|row| dot(row, direction.as_slice())).collect();
        let Some(tightest) = model.likelihood.tightest_constraint(&moves, removal) else { break };
        if tightest.margin(&moves) >= -OVERLAP * moves.iter().fold(0.0, |top, x| x.abs().max(top)) {
            return Ok(Some(direction));
        }
        let row = |row: Option<usize>| {
            row.map_or(Vector::zeros(start.len()), |row| Vector::from_column_slice(design.row(row)))
        };
        let constraint = basis.tr_mul(&(row(tightest.above) - row(tightest.below))).normalize();
        match active.admit(constraint, &start) {
            Some(shorter) if shorter.norm() < remainder.norm() * (1.0 + 1e-12) => {
                remainder = shorter
            }
            _ => break,
        }
    }
    Ok(None)
}
