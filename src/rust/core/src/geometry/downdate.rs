//! Solves with the information that remains without a unit: `I - A_k' A_k` in whitened coordinates.
//!
//! This is the one deletion formula (Moolgavkar et al., 1984, eq. 6). It is solved in the smaller
//! of the unit's size and p, since `(I - A'A)^-1 = I + A' (I - A A')^-1 A`.

use std::borrow::Cow;

use nalgebra::{Cholesky, Dyn, LU};

use crate::interface::Contribution;
use crate::kernel::{add_scaled, dot, least_eigenvalue, Matrix, Rows, Vector};

/// More asymmetry than this, where the full information is 1, is not rounding.
const ASYMMETRY: f64 = 1e-7;

#[derive(Clone)]
enum Factor {
    Definite(Cholesky<f64, Dyn>),
    Indefinite(LU<f64, Dyn, Dyn>),
}

impl Factor {
    fn solve(&self, vector: &mut Vector) {
        match self {
            Self::Definite(factor) => factor.solve_mut(vector),
            Self::Indefinite(factor) if factor.solve_mut(vector) => {}
            Self::Indefinite(_) => vector.fill(f64::NAN),
        }
    }
}

#[derive(Clone, Default)]
enum Form {
    #[default]
    Nothing,
    /// One row, with this sign.
    Row(f64),
    /// Fewer rows than p, and the factor of `I - A A'`.
    Rows(Factor),
    /// Fewer rows than p, of either sign: orthonormal columns that span them, and the factor of the
    /// information along those.
    Signed(Matrix, Matrix, Factor),
    /// The p by p matrix itself.
    Full(Matrix, Factor),
}

/// The remaining information, ready to solve with. Its storage is reused from unit to unit.
#[derive(Clone, Default)]
pub struct Downdate<'a> {
    form: Form,
    rows: Vec<f64>,
    /// If present, the form describes the information along the columns of this matrix.
    basis: Option<Cow<'a, Matrix>>,
    /// Orthonormal directions that are left out of every solution.
    lost: Option<Matrix>,
    /// `1 - det(I - H_k)`.
    pub leverage: f64,
    /// A lower bound on the least eigenvalue of the form, and that eigenvalue when below 1/2.
    pub min_remaining_eigenvalue: f64,
}

impl<'a> Downdate<'a> {
    /// The identity less `contribution`.
    #[inline]
    pub fn set(&mut self, contribution: &Contribution) {
        let (size, p) = (contribution.signs.len(), contribution.score.len());
        (self.basis, self.lost) = (None, None);
        if contribution.dense.is_none() && size == 1 {
            self.leverage = contribution.signs[0] * dot(&contribution.rows, &contribution.rows);
            self.min_remaining_eigenvalue = 1.0 - self.leverage.max(0.0);
            self.rows.clone_from(&contribution.rows);
            self.form = Form::Row(contribution.signs[0]);
        } else if contribution.dense.is_none()
            && size < p
            && contribution.signs.iter().all(|&sign| sign > 0.0)
        {
            let rows = Rows::new(&contribution.rows, p);
            let hat = Matrix::from_fn(size, size, |i, j| dot(rows.row(i), rows.row(j)));
            self.rows.clone_from(&contribution.rows);
            self.form = Form::Rows(self.factor(Matrix::identity(size, size) - hat));
        } else if contribution.dense.is_none() && size < p {
            let (span, root) = Matrix::from_column_slice(p, size, &contribution.rows).qr().unpack();
            let signs = Matrix::from_diagonal(&Vector::from_column_slice(&contribution.signs));
            let remaining = Matrix::identity(size, size) - &root * signs * root.transpose();
            let factor = self.factor(remaining.clone());
            self.min_remaining_eigenvalue -= (self.min_remaining_eigenvalue - 1.0).max(0.0);
            self.form = Form::Signed(span, remaining, factor);
        } else {
            self.set_remaining(Matrix::identity(p, p) - contribution.information());
        }
    }

    /// The full information less `contribution`, where `whitener` makes the former the identity if
    /// it is not already. Nothing may remain along the `lost` directions.
    ///
    /// Those get an information of 1, which changes no solution and leaves the downdate of low
    /// rank.
    pub fn set_without(
        &mut self,
        contribution: &mut Contribution,
        whitener: Option<&'a Matrix>,
        lost: Option<&Matrix>,
    ) {
        for direction in lost.iter().flat_map(|lost| lost.column_iter()) {
            contribution.add_row(direction.as_slice(), -1.0, 0.0);
        }
        if let Some(whitener) = whitener {
            contribution.whiten_information(whitener);
        }
        self.set(contribution);
        (self.basis, self.lost) = (whitener.map(Cow::Borrowed), lost.cloned());
    }

    /// The information itself, rather than what it lacks.
    pub fn set_remaining(&mut self, remaining: Matrix) {
        (self.basis, self.lost) = (None, None);
        let factor = self.factor(remaining.clone());
        self.form = Form::Full(remaining, factor);
    }

    /// Declares that what was set is expressed along the columns of `basis`.
    pub fn along(&mut self, basis: Cow<'a, Matrix>) {
        self.basis = Some(basis);
    }

    fn factor(&mut self, matrix: Matrix) -> Factor {
        let lost =
            (matrix.norm_squared() - 2.0 * matrix.trace() + matrix.nrows() as f64).max(0.0).sqrt();
        self.min_remaining_eigenvalue =
            if lost < 0.5 { 1.0 - lost } else { least_eigenvalue(matrix.symmetric_part()) };
        // Equations that are not a gradient have an observed information that is not symmetric.
        let is_symmetric = (0..matrix.nrows())
            .all(|j| (0..j).all(|k| (matrix[(j, k)] - matrix[(k, j)]).abs() <= ASYMMETRY));
        match is_symmetric.then(|| matrix.clone().cholesky()).flatten() {
            Some(factor) => {
                self.leverage = 1.0 - factor.determinant();
                Factor::Definite(factor)
            }
            None => {
                self.leverage = 1.0;
                Factor::Indefinite(matrix.lu())
            }
        }
    }

    /// Replaces `vector` by the solution.
    #[inline]
    pub fn solve(&self, vector: &mut [f64]) {
        self.drop_lost(vector);
        if let Some(basis) = &self.basis {
            let columns = Rows::new(basis.as_slice(), vector.len());
            let mut along: Vec<f64> = columns.iter().map(|column| dot(column, vector)).collect();
            self.solve_form(&mut along);
            vector.copy_from_slice(columns.combine(&along).as_slice());
        } else {
            self.solve_form(vector);
        }
        self.drop_lost(vector);
    }

    #[inline]
    fn drop_lost(&self, vector: &mut [f64]) {
        let Some(lost) = &self.lost else { return };
        for direction in Rows::new(lost.as_slice(), vector.len()).iter() {
            add_scaled(vector, -dot(direction, vector), direction);
        }
    }

    #[inline]
    fn solve_form(&self, vector: &mut [f64]) {
        match &self.form {
            Form::Nothing => {}
            Form::Row(sign) => {
                let scale = sign * dot(&self.rows, vector) / (1.0 - self.leverage);
                add_scaled(vector, scale, &self.rows);
            }
            Form::Rows(factor) => {
                let rows = Rows::new(&self.rows, vector.len());
                let mut weights =
                    Vector::from_iterator(rows.count(), rows.iter().map(|row| dot(row, vector)));
                factor.solve(&mut weights);
                rows.iter()
                    .zip(&weights)
                    .for_each(|(row, &weight)| add_scaled(vector, weight, row));
            }
            Form::Signed(span, _, factor) => {
                let span = Rows::new(span.as_slice(), vector.len());
                let before =
                    Vector::from_iterator(span.count(), span.iter().map(|axis| dot(axis, vector)));
                let mut after = before.clone();
                factor.solve(&mut after);
                span.iter()
                    .zip(&(after - before))
                    .for_each(|(axis, &x)| add_scaled(vector, x, axis));
            }
            Form::Full(_, factor) => {
                let mut solution = Vector::from_column_slice(vector);
                factor.solve(&mut solution);
                vector.copy_from_slice(solution.as_slice());
            }
        }
    }

    /// `d' (I - I_k) d`. Any basis must be orthonormal.
    #[inline]
    pub fn quadratic(&self, change: &[f64]) -> f64 {
        if let Form::Full(matrix, _) = &self.form {
            let change = Vector::from_column_slice(change);
            let along = self.basis.as_ref().map_or(change.clone(), |basis| basis.tr_mul(&change));
            return along.dot(&(matrix * &along));
        }
        if let Form::Signed(span, remaining, _) = &self.form {
            let along = span.tr_mul(&Vector::from_column_slice(change));
            return dot(change, change) + along.dot(&(remaining * &along - &along));
        }
        let sign = if let Form::Row(sign) = self.form { sign } else { 1.0 };
        let squares = self.rows.chunks_exact(change.len()).map(|row| dot(row, change).powi(2));
        dot(change, change) - sign * squares.sum::<f64>()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_form_agrees_with_the_explicit_inverse() {
        for size in 1..7 {
            let mut contribution = Contribution::default();
            contribution.reset(4);
            for k in 0..size {
                let row: Vec<f64> =
                    (0..4).map(|j| 0.3 * f64::from((k * 4 + j) * (k + 3)).sin()).collect();
                contribution.add_row(&row, 1.0, f64::from(k) - 1.5);
            }
            let mut downdate = Downdate::default();
            downdate.set(&contribution);
            let mut change = contribution.score.clone();
            downdate.solve(&mut change);
            let remaining = Matrix::identity(4, 4) - contribution.information();
            let back = &remaining * Vector::from_column_slice(&change);
            assert!((back - Vector::from_column_slice(&contribution.score)).amax() < 1e-13);
            assert!((downdate.leverage - 1.0 + remaining.determinant()).abs() < 1e-13);
            assert!(
                (downdate.quadratic(&change) - dot(&change, &contribution.score)).abs() < 1e-13
            );
            assert!(downdate.min_remaining_eigenvalue <= least_eigenvalue(remaining) + 1e-12);
        }
    }
}
