//! A real test for separation: is there a direction along which the likelihood never falls?
//!
//! The likelihood names constraints `a_j . v >= 0` that such a direction must respect. By Stiemke's
//! theorem none exists exactly when some strictly positive combination of the `a_j` is zero. So we
//! shorten `b + sum lambda_j a_j` over `lambda >= 0`, where `b` is one positive combination, by
//! Lawson and Hanson's active-set method. A remainder that is not zero is itself the direction.
//! The constraints are never listed: each round asks only for the one that is most violated.

use crate::error::{Error, Result};
use crate::kernel::control::Control;
use crate::kernel::products::{dot, norm, Rows};
use crate::kernel::qr::{invert_root, root_of_rows};
use crate::kernel::{Matrix, Vector};
use crate::model::separation::Separable;
use crate::model::Model;
use crate::model::Removal;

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
                // Projecting once more keeps a short remainder orthogonal to the active
                // constraints.
                return Some(&remainder - &q * q.tr_mul(&remainder));
            };
            let fraction = reach(blocking);
            self.multipliers
                .iter_mut()
                .zip(&wanted)
                .for_each(|(now, wanted)| *now += fraction * (wanted - *now));
            self.constraints.remove(blocking);
            self.multipliers.remove(blocking);
        }
        None
    }
}

/// The basis in which the design is orthonormal, if it has full rank.
///
/// The model's own coordinates stretch a separating direction enormously; these do not.
pub(super) fn design_basis(control: &Control, design: Rows) -> Result<Option<Matrix>> {
    match invert_root(&root_of_rows(control, design)?) {
        Err(Error::Singular { .. }) => Ok(None),
        basis => basis.map(Some),
    }
}

/// Whether the remaining data are separated. A model that cannot be tested is taken not to be.
pub fn is_separated(model: Model, removal: Removal) -> Result<bool> {
    let Some(separation) = model.equations.separation() else { return Ok(false) };
    let (control, design) = (model.control, separation.predictor.rows());
    if separation.likelihood.summed_constraints(removal)?.iter().all(|&weight| weight == 0.0) {
        return Ok(false);
    }
    let Some(basis) = design_basis(control, design)? else { return Ok(false) };
    Ok(recession_of(control, design, &basis, separation.likelihood, removal)?.is_some())
}

/// The moves of the predictors along a direction in which the likelihood rises for ever, if any.
pub(super) fn recession_of(
    control: &Control,
    design: Rows,
    basis: &Matrix,
    likelihood: &dyn Separable,
    removal: Removal,
) -> Result<Option<Vec<f64>>> {
    let weights = likelihood.summed_constraints(removal)?;
    if weights.iter().all(|&weight| weight == 0.0) {
        return Ok(None);
    }
    let start = basis.tr_mul(&design.combine(&weights)) / norm(&weights);
    let (mut remainder, mut active) = (start.clone(), ActiveSet::default());
    for _ in 0..100 + 20 * start.len() {
        control.check()?;
        if remainder.norm() < 1e-10 {
            break;
        }
        let direction = basis * remainder.normalize();
        let moves: Vec<f64> = design.iter().map(|row| dot(row, direction.as_slice())).collect();
        let Some(tightest) = likelihood.tightest_constraint(&moves, removal) else { break };
        if tightest.margin(&moves) >= -OVERLAP * moves.iter().fold(0.0, |top, x| x.abs().max(top)) {
            return Ok(Some(moves));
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
