//! A real test for separation: is there a direction along which the likelihood never falls?
//!
//! The likelihood names constraints `a_j . v >= 0` that such a direction must respect. By Stiemke's
//! theorem none exists exactly when some strictly positive combination of the `a_j` is zero. So we
//! shorten `b + sum lambda_j a_j` over `lambda >= 0`, where `b` is one positive combination, by
//! Lawson and Hanson's active-set method. A remainder that is not zero is itself the direction.
//! The constraints are never listed: each round asks only for the one that is most violated.

use crate::error::{Error, Result};
use crate::interface::{Model, Removal, Separable, SeparationConstraint};
use crate::kernel::qr::invert_root;
use crate::kernel::{add_scaled, dot, norm, Control, Matrix, Vector};
use crate::predictor::Design;

/// Overlap smaller than this, relative to the largest move, is rounding.
const OVERLAP: f64 = 1e-9;

/// The constraints in use, as the columns of `Q R`, and their positive multipliers.
#[derive(Default)]
struct ActiveSet {
    q: Vec<Vector>,
    /// By columns, each down to the diagonal.
    r: Vec<Vec<f64>>,
    multipliers: Vec<f64>,
}

impl ActiveSet {
    /// Takes from `vector` its part in the span of the constraints, and returns the coordinates of
    /// that. Doing so twice keeps a short remainder orthogonal to them.
    fn project_out(&self, vector: &mut Vector) -> Vec<f64> {
        let mut coordinates = vec![0.0; self.q.len()];
        for _ in 0..2 {
            for (coordinate, axis) in coordinates.iter_mut().zip(&self.q) {
                let along = dot(axis.as_slice(), vector.as_slice());
                add_scaled(vector.as_mut_slice(), -along, axis.as_slice());
                *coordinate += along;
            }
        }
        coordinates
    }

    /// Removes one constraint, and rotates `R` back to a triangle.
    fn remove(&mut self, position: usize) {
        self.r.remove(position);
        self.multipliers.remove(position);
        for j in position..self.r.len() {
            let length = self.r[j][j].hypot(self.r[j][j + 1]);
            let (cosine, sine) = (self.r[j][j] / length, self.r[j][j + 1] / length);
            for column in &mut self.r[j..] {
                let (a, b) = (column[j], column[j + 1]);
                (column[j], column[j + 1]) = (cosine * a + sine * b, cosine * b - sine * a);
            }
            self.r[j].pop();
            let (a, b) = (&self.q[j], &self.q[j + 1]);
            (self.q[j], self.q[j + 1]) = (a * cosine + b * sine, b * cosine - a * sine);
        }
        self.q.pop();
    }

    /// Takes in one more constraint and returns the shortest remainder; `None` if there is no
    /// progress.
    fn admit(&mut self, mut constraint: Vector, start: &Vector) -> Option<Vector> {
        let mut column = self.project_out(&mut constraint);
        column.push(constraint.try_normalize_mut(1e-15)?);
        self.q.push(constraint);
        self.r.push(column);
        self.multipliers.push(0.0);
        while (1..=start.len()).contains(&self.q.len()) {
            let mut remainder = start.clone();
            let mut wanted: Vec<f64> =
                self.project_out(&mut remainder).iter().map(|x| -x).collect();
            for (j, column) in self.r.iter().enumerate().rev() {
                wanted[j] /= column[j];
                let known = wanted[j];
                add_scaled(&mut wanted[..j], -known, column);
            }
            let reach = |k: usize| self.multipliers[k] / (self.multipliers[k] - wanted[k]);
            let blocking = (0..wanted.len())
                .filter(|&k| wanted[k] <= 0.0)
                .min_by(|&a, &b| reach(a).total_cmp(&reach(b)));
            let Some(blocking) = blocking else {
                self.multipliers = wanted;
                return Some(remainder);
            };
            let fraction = reach(blocking);
            self.multipliers
                .iter_mut()
                .zip(&wanted)
                .for_each(|(now, wanted)| *now += fraction * (wanted - *now));
            self.remove(blocking);
        }
        None
    }
}

/// The basis in which the design is orthonormal, if it has full rank.
///
/// The model's own coordinates stretch a separating direction enormously; these do not.
pub(crate) fn design_basis(control: &Control, design: Design) -> Result<Option<Matrix>> {
    match invert_root(&design.root(control)?) {
        Err(Error::Singular { .. }) => Ok(None),
        basis => basis.map(Some),
    }
}

/// Whether the remaining data are separated. A model that cannot be tested is taken not to be.
pub fn is_separated(model: Model, removal: Removal) -> Result<bool> {
    let Some(separation) = model.equations.separation() else { return Ok(false) };
    let (control, design) = (model.control, separation.predictor);
    if separation.likelihood.summed_constraints(removal)?.iter().all(|&weight| weight == 0.0) {
        return Ok(false);
    }
    let Some(basis) = design_basis(control, design)? else { return Ok(false) };
    Ok(recession_of(control, design, &basis, separation.likelihood, removal)?.is_some())
}

/// Whether `moves` respect a constraint, but for rounding.
pub(crate) fn is_respected(constraint: SeparationConstraint, moves: &[f64]) -> bool {
    constraint.margin(moves) >= -OVERLAP * moves.iter().fold(0.0, |top, x| x.abs().max(top))
}

/// A direction in which the likelihood rises for ever, if any.
pub(crate) fn recession_of(
    control: &Control,
    design: Design,
    basis: &Matrix,
    likelihood: &dyn Separable,
    removal: Removal,
) -> Result<Option<Vector>> {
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
        let moves = design.moves(direction.as_slice());
        let Some(tightest) = likelihood.tightest_constraint(&moves, removal) else { break };
        if is_respected(tightest, &moves) {
            return Ok(Some(direction));
        }
        let row = |row: Option<usize>| {
            row.map_or(Vector::zeros(start.len()), |row| {
                Vector::from_column_slice(&design.row(row))
            })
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
