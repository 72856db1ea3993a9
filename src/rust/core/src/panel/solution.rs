//! Least squares in one stage or two, from the Gram matrix of the columns.

use crate::kernel::{partial_whitener, sorted_eigen, Matrix, Vector};

/// A direction with less information than this, relative to the full data's, is not identified.
pub(super) const UNIDENTIFIED: f64 = 1e-12;
/// A regressor with less of its squared length than this is only rounding.
const COLLINEAR: f64 = 1e-9;
/// A coefficient with less than this share in a lost direction has no part in it.
const UNINVOLVED: f64 = 1e-6;

/// The columns are the residual, and then these.
#[derive(Clone, Copy)]
pub(super) struct Layout {
    pub exogenous: usize,
    pub endogenous: usize,
    /// The instruments that are not regressors.
    pub excluded: usize,
}

impl Layout {
    pub fn regressors(self) -> usize {
        self.exogenous + self.endogenous
    }

    pub fn width(self) -> usize {
        1 + self.regressors() + self.excluded
    }

    /// The combinations that pick `count` columns from the `first` on.
    pub fn picking(self, first: usize, count: usize) -> Matrix {
        Matrix::from_fn(self.width(), count, |row, column| f64::from(row == first + column))
    }
}

/// Estimates whose scores are the products of some combinations of the columns with another.
#[derive(Clone)]
pub(super) struct Form {
    pub directions: Matrix,
    pub residual: Vector,
}

/// The regression of one endogenous column on the instruments.
pub(super) struct FirstStage {
    /// Of the coefficients of the excluded instruments.
    pub form: Form,
    pub coefficients: Vector,
}

/// A fit. Its combinations are of the columns, and its coefficients count from the full fit's.
#[derive(Clone)]
pub(super) struct Solution {
    pub coefficients: Vector,
    pub information: Matrix,
    /// Of the coefficients.
    pub form: Form,
    /// Orthonormal combinations that span the regressors, as the instruments predict them.
    pub basis: Matrix,
    /// The like for the instruments, and for the excluded ones alone.
    instruments: Option<[Matrix; 2]>,
    /// The directions of the coefficients that are not identified.
    pub lost: Option<Matrix>,
    /// The least share of its information that any step of the solution was left with.
    pub least: f64,
}

/// Orthonormal combinations that span the `given` ones, and the least pivot on the way.
pub(super) fn spanning(gram: &Matrix, given: &Matrix, floor: f64) -> (Matrix, f64) {
    let found = partial_whitener(given.tr_mul(&(gram * given)), floor);
    let least = if found.columns.is_square() { found.least } else { 0.0 };
    (given * found.columns, least)
}

/// The part of the `given` combinations that an orthonormal `basis` spans.
pub(super) fn spanned(gram: &Matrix, basis: &Matrix, given: &Matrix) -> Matrix {
    basis * basis.tr_mul(&(gram * given))
}

/// The part of one `term` along each direction that is `lost`, if it has any. The rows of `map`
/// give the terms.
pub(super) fn part_in(map: &Matrix, term: usize, lost: &Matrix) -> Option<Vector> {
    let along = (map.row(term) * lost).transpose();
    (along.norm() > UNINVOLVED * map.row(term).norm()).then_some(along)
}

/// Two matrices side by side.
pub(super) fn beside(left: &Matrix, right: &Matrix) -> Matrix {
    let entries = left.iter().chain(right.iter()).copied();
    Matrix::from_iterator(left.nrows(), left.ncols() + right.ncols(), entries)
}

impl Solution {
    pub fn new(layout: Layout, gram: &Matrix) -> Self {
        let (p, mut least) = (layout.regressors(), f64::INFINITY);
        let (regressors, mut instruments) = (layout.picking(1, p), None);
        let mut predicted = regressors.clone();
        if layout.endogenous > 0 {
            let included = spanning(gram, &layout.picking(1, layout.exogenous), UNIDENTIFIED);
            let given = layout.picking(1 + p, layout.excluded);
            let given = &given - spanned(gram, &included.0, &given);
            let excluded = spanning(gram, &given, UNIDENTIFIED);
            let all = beside(&included.0, &excluded.0);
            predicted = spanned(gram, &all, &regressors);
            (least, instruments) = (included.1.min(excluded.1), Some([all, excluded.0]));
        }
        let information = predicted.tr_mul(&(gram * &predicted));
        let found = partial_whitener(information.clone(), UNIDENTIFIED);
        let (rank, basis) = (found.columns.ncols(), predicted * &found.columns);
        let directions = &basis * found.columns.transpose();
        let coefficients = directions.tr_mul(&gram.column(0));
        let mut residual = -(&regressors * &coefficients);
        residual[0] = 1.0;
        let lost = (rank < p).then(|| {
            let lost = sorted_eigen(information.clone()).1.columns(rank, p - rank).into_owned();
            // If the instruments fail a regressor that is there, no residual is determined.
            let along = &regressors * &lost;
            let is_collinear = along.tr_mul(&(gram * &along)).amax()
                <= COLLINEAR * gram.view((1, 1), (p, p)).amax().max(1.0);
            if is_collinear {
                lost
            } else {
                Matrix::identity(p, p)
            }
        });
        let least = if lost.is_some() { 0.0 } else { least.min(found.least) };
        let form = Form { directions, residual };
        Self { coefficients, information, form, basis, instruments, lost, least }
    }

    /// Orthonormal combinations that span the instruments, if there are any.
    pub fn instruments(&self) -> Option<&Matrix> {
        self.instruments.as_ref().map(|[all, _]| all)
    }

    /// The first stage of each of the `endogenous` combinations.
    pub fn first_stages(
        &self,
        layout: Layout,
        gram: &Matrix,
        endogenous: &Matrix,
    ) -> Vec<FirstStage> {
        let Some([all, excluded]) = &self.instruments else { return Vec::new() };
        // These coefficients do not depend on how the instruments were made orthonormal.
        let directions = match excluded.ncols() == layout.excluded {
            true => excluded * excluded.rows(1 + layout.regressors(), layout.excluded).transpose(),
            false => excluded.clone(),
        };
        let residuals = endogenous - spanned(gram, all, endogenous);
        let stage = |k: usize| FirstStage {
            coefficients: directions.tr_mul(&(gram * endogenous.column(k))),
            form: Form { directions: directions.clone(), residual: residuals.column(k).into() },
        };
        (0..endogenous.ncols()).map(stage).collect()
    }
}

impl Form {
    /// The sum of its squared residuals.
    pub fn squares(&self, gram: &Matrix) -> f64 {
        self.residual.dot(&(gram * &self.residual)).max(0.0)
    }

    /// That of the estimates that are these `combinations` of its own.
    pub fn along(&self, combinations: &Matrix) -> Self {
        Self { directions: &self.directions * combinations, residual: self.residual.clone() }
    }
}
