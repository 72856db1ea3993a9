//! What one unit contributes to the score and the information.

use super::totals::Totals;
use crate::error::{Error, Result};
use crate::kernel::qr::triangular_root;
use crate::kernel::{add_scaled, dot, sorted_eigen, Control, Matrix, Rows};

const NO_LEVERAGE: &str = "HC2 and HC3 need independent rows, each with one predictor and a \
    leverage of its own; use HC0, HC1 or clusters";

/// Which information matrix is meant.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Information {
    /// Fisher's, which scoring uses. It is symmetric.
    Expected,
    /// Minus the derivative of the score, which Newton's method uses.
    Observed,
}

/// How one row compares with its fitted value.
#[derive(Debug, Clone, Copy, Default)]
pub struct Residual {
    /// The fitted value on the scale of the response.
    pub fitted: f64,
    /// The whitened residual z.
    pub pearson: f64,
    /// The signed root of the row's deviance.
    pub deviance: f64,
    /// The row's own leverage, where deleting it would take other rows along.
    pub leverage: Option<f64>,
}

impl Residual {
    /// The residual of an event indicator, read as a Poisson count with mean `fitted`.
    pub(crate) fn of_event(event: bool, fitted: f64, weight: f64) -> Self {
        let excess = f64::from(u8::from(event)) - fitted;
        let deviance = 2.0 * weight * (if event { -fitted.ln() } else { 0.0 } - excess);
        Self {
            fitted,
            pearson: if excess == 0.0 { 0.0 } else { excess * (weight / fitted).sqrt() },
            deviance: deviance.max(0.0).sqrt().copysign(excess),
            leverage: None,
        }
    }
}

/// A unit's score, and its information: the sum of `sign * row' row`, plus `dense`.
#[derive(Debug, Clone, Default)]
pub struct Contribution {
    /// `A_k' z_k`.
    pub score: Vec<f64>,
    /// The rows `A_k`, one after another.
    pub rows: Vec<f64>,
    /// A sign for each row; negative only in observed information.
    pub signs: Vec<f64>,
    /// Information that has no short list of rows.
    pub dense: Option<Matrix>,
    /// The slopes in `eta` that go with the unit, which weight the predictor's curvature.
    pub slopes: Vec<(usize, f64)>,
    /// The unit's own deviance and chi-squared.
    pub totals: Totals,
    /// What one step in the likelihood's eliminated parameters adds to the fall in each.
    pub eliminated: f64,
    /// The number of free residuals in the unit; 0 if it adds nothing to the likelihood.
    pub df: usize,
    /// Whether the information left is only close to that of the remaining data.
    pub approximate: bool,
    /// The residual of the unit's first row.
    pub residual: Residual,
}

impl Contribution {
    /// Empties the contribution, keeping its storage.
    pub(crate) fn reset(&mut self, dimension: usize) {
        self.score.clear();
        self.score.resize(dimension, 0.0);
        self.rows.clear();
        self.signs.clear();
        self.slopes.clear();
        self.dense = None;
        self.totals = Totals::default();
        self.eliminated = 0.0;
        self.df = 0;
        self.approximate = false;
    }

    /// Frees what grows with the unit, once its information has been factored.
    pub(crate) fn release_rows(&mut self) {
        (self.rows, self.signs, self.slopes) = Default::default();
    }

    /// Adds `weight * direction' direction` to the information, and `slope * direction` to the
    /// score.
    #[inline]
    pub(crate) fn add_row(&mut self, direction: &[f64], weight: f64, slope: f64) {
        let root = weight.abs().sqrt();
        self.rows.extend(direction.iter().map(|x| root * x));
        self.signs.push(weight.signum());
        add_scaled(&mut self.score, slope, direction);
    }

    /// Adds a symmetric matrix to the information, as signed rows.
    pub(crate) fn add_matrix(&mut self, information: Matrix) {
        let (values, vectors) = sorted_eigen(information);
        for (value, vector) in values.iter().zip(vectors.column_iter()) {
            if value.is_nan() || value.abs() > 1e-15 * values.amax() {
                self.add_row(vector.as_slice(), *value, 0.0);
            }
        }
    }

    /// Keeps the information in no more rows than there are coordinates.
    pub(crate) fn shorten(&mut self) {
        if self.signs.len() > self.score.len() {
            let information = self.information();
            (self.rows, self.signs, self.dense) = Default::default();
            self.add_matrix(information);
        }
    }

    /// Adds a `part` that has no dense information, and whose coordinates are `map` times these.
    pub(crate) fn add_lifted(&mut self, part: &Self, map: Rows) {
        let lift = |local: &[f64], out: &mut [f64]| {
            map.iter().zip(local).for_each(|(row, &x)| add_scaled(out, x, row));
        };
        lift(&part.score, &mut self.score);
        for local in part.rows.chunks_exact(map.count()) {
            let end = self.rows.len();
            self.rows.resize(end + map.width(), 0.0);
            lift(local, &mut self.rows[end..]);
        }
        self.signs.extend(&part.signs);
        self.slopes.extend(&part.slopes);
        self.totals += part.totals;
        self.df += part.df;
    }

    /// Multiplies the score and the information by `factor`.
    pub(crate) fn scale(&mut self, factor: f64) {
        let root = factor.abs().sqrt();
        self.score.iter_mut().for_each(|x| *x *= factor);
        self.rows.iter_mut().for_each(|x| *x *= root);
        self.signs.iter_mut().for_each(|sign| *sign *= factor.signum());
        self.dense.iter_mut().for_each(|dense| *dense *= factor);
    }

    /// The dense part of the information, created on first use.
    pub(crate) fn dense_mut(&mut self) -> &mut Matrix {
        let p = self.score.len();
        self.dense.get_or_insert_with(|| Matrix::zeros(p, p))
    }

    /// Expresses the information along the columns of an upper triangular `whitener`.
    pub(crate) fn whiten_information(&mut self, whitener: &Matrix) {
        let p = self.score.len();
        for row in self.rows.chunks_exact_mut(p) {
            // Each entry needs only those before it, so the last can be replaced first.
            (0..p).rev().for_each(|j| row[j] = dot(&row[..=j], &whitener.as_slice()[j * p..]));
        }
        self.dense = self.dense.take().map(|dense| whitener.tr_mul(&dense) * whitener);
    }

    /// The whole information as one matrix.
    pub(crate) fn information(&self) -> Matrix {
        let from_rows = Rows::new(&self.rows, self.score.len()).gram(|k| self.signs[k]);
        match &self.dense {
            Some(dense) => from_rows + dense,
            None => from_rows,
        }
    }
}

/// Gives the contribution of any unit, at one value of the predictor.
pub trait Contributions: Sync {
    /// Adds what deleting the sorted `rows` would take away to an empty `contribution`.
    fn add(&self, rows: &[usize], kind: Information, contribution: &mut Contribution)
        -> Result<()>;

    /// Brings what these rows will need into the cache. Fetched together, the waits overlap.
    fn prefetch(&self, _rows: &mut dyn Iterator<Item = usize>) {}

    /// The residual of one row.
    fn residual(&self, row: usize) -> Residual;
}

/// The parts into which a robust variance cuts the score.
pub trait Scores: Sync {
    /// Adds the score of those of the sorted `rows` that remain.
    fn add(&self, rows: &[usize], score: &mut [f64]) -> Result<()>;

    /// Adds the vector whose outer product is an independent row's information.
    fn add_whitened_row(&self, _row: usize, _out: &mut [f64]) -> Result<()> {
        Err(Error::Undefined(NO_LEVERAGE))
    }
}

/// The whitened Jacobian `A` and residuals `z`, with a block of rows for each row of data.
pub trait WhitenedJacobian: Sync {
    /// The number of rows in a block.
    fn height(&self) -> usize {
        1
    }

    /// Writes one row of `A` and returns its `z`.
    fn row(&self, row: usize, out: &mut [f64]) -> f64;

    /// The number of free residuals among `rows`.
    fn df(&self, rows: &[usize]) -> usize;

    /// The `R` of `A = QR`, given the `size` of `A`.
    fn root(&self, control: &Control, size: (usize, usize)) -> Result<Matrix> {
        triangular_root(control, size.0, size.1, |row, out| _ = self.row(row, out))
    }
}

/// The score of each row, one after another.
pub struct RowScores(pub Vec<f64>);

impl Scores for RowScores {
    fn add(&self, rows: &[usize], score: &mut [f64]) -> Result<()> {
        let all = Rows::new(&self.0, score.len());
        rows.iter().for_each(|&row| add_scaled(score, 1.0, all.row(row)));
        Ok(())
    }
}
