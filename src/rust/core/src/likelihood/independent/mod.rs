//! Independent rows that each have several predictors: categories, or a location and a scale.
//!
//! A [`RowModel`] says what one row's likelihood is. All that follows from adding those up is here.

mod censored;
mod contributions;
mod counts;
mod distribution;
mod multinomial;
mod multinomial_series;
mod ordinal;
mod separation;

use std::ops::Range;

use rand_pcg::Pcg64;

pub use censored::Censored;
pub use counts::Counts;
pub use distribution::Distribution;
pub use multinomial::Multinomial;
pub use ordinal::Ordinal;

use self::contributions::RowsAt;
use crate::error::{Error, Result};
use crate::interface::{
    linearized, BoxedLikelihood, Contributions, Information, KnownRows, Likelihood, Part,
    Partition, Prediction, Removal, Residual, Scores, Sensitivity, Separable, SeparationConstraint,
    Structure, Totals, WhitenedJacobian,
};
use crate::kernel::{add_scaled, cut, map_spans, Control, Matrix, Rows, BLOCK};
use crate::predictor::{Linear, Tangent};

const NO_JACOBIAN: &str = "without a model for the censoring its responses have no variance to \
    whiten them by, so there is no hat matrix; `obs_influence()` gives each row's leverage";
/// Mixes several predictors into one fingerprint. No simple contrast of them cancels at this ratio.
const MIXING: f64 = 0.618;

/// Takes one term `weight * direction' direction` of an information in a row's predictors.
pub type AddTerm<'a> = &'a mut dyn FnMut(f64, &[f64]);

/// The likelihood of one row at a time. `eta` is always that row's own predictors.
pub trait RowModel: Send + Sync + Sized + 'static {
    /// The observed information equals the expected.
    const CANONICAL: bool;
    /// The expected information is Fisher's, so that it whitens residuals whose squares sum to
    /// chi-squared.
    const HAS_EXPECTED: bool;
    /// See [`Separable::has_plateaus`].
    const HAS_PLATEAUS: bool = false;

    /// The numbers of rows, and of predictors in each.
    fn size(&self) -> (usize, usize);

    /// Whether the row takes part in the likelihood.
    fn counts(&self, row: usize) -> bool;

    /// Writes the slopes `dl / d eta` of a row that counts.
    fn evaluate(&self, row: usize, eta: &[f64], slopes: &mut [f64]) -> Totals;

    /// Gives the terms of its information.
    fn information(&self, row: usize, eta: &[f64], kind: Information, add: AddTerm);

    /// Its response and fitted value, and a number with the sign of its residual.
    fn compare(&self, row: usize, eta: &[f64]) -> [f64; 3];

    /// Gives the constraints on a move of its predictors under which its likelihood never falls.
    fn constraints(&self, row: usize, visit: &mut dyn FnMut(SeparationConstraint));

    /// Writes the sensitivities of its predictors, which start as the default.
    fn sensitivities(&self, row: usize, eta: &[f64], out: &mut [Sensitivity]);

    /// The limit along a direction that makes these `moves`, in which a negligible one is 0.
    fn limit(&self, moves: &[f64], negligible: f64) -> Self;

    /// The model of some rows, as terms of this one.
    fn subset(&self, rows: &[usize]) -> Self;

    /// The runs of predictors that coincide at the maximum once the sorted `rows` are gone.
    fn merged(&self, _rows: &[usize]) -> Vec<Range<usize>> {
        Vec::new()
    }

    /// See [`Likelihood::known_rows`]. Without it, a row's series is measured.
    fn known_rows(&self) -> Option<&dyn KnownRows> {
        None
    }

    /// The model whose data are the fitted values at all the predictors, if it has any.
    fn expectation(&self, eta: Rows) -> Option<Self>;

    /// See [`Likelihood::linearized_canonical`], for a model that is not canonical itself.
    fn linearized(&self, _eta: Rows, _gradient: Rows) -> Option<(Multinomial, Linear<'static>)> {
        None
    }

    /// The model of new data drawn at all the predictors.
    fn simulate(&self, eta: Rows, rng: &mut Pcg64) -> Result<Self>;
}

/// The likelihood of all the rows.
pub struct Independent<R>(pub R);

/// Gives the terms of the symmetric matrix `[[a, b], [b, c]]`, along its principal directions.
fn split_pair([a, b, c]: [f64; 3], mut add: impl FnMut(f64, [f64; 2])) {
    let (middle, half) = (0.5 * (a + c), 0.5 * (a - c));
    let radius = (half * half + b * b).sqrt();
    let [x, y] = match half < 0.0 {
        _ if radius == 0.0 => [1.0, 0.0],
        true => [b / (radius - half), 1.0],
        false => [1.0, b / (radius + half)],
    };
    let length = (x * x + y * y).sqrt();
    for (value, direction) in [(middle + radius, [x, y]), (middle - radius, [-y, x])] {
        if value.is_nan() || value.abs() > 1e-14 * (middle.abs() + radius) {
            add(value, direction.map(|entry| entry / length));
        }
    }
}

/// The rows that remain after a removal.
///
/// Predictors that have merged are replaced by their mean. Their difference is then unidentified,
/// so each is lost, while all else is as in the model that has one predictor for them.
struct Remaining<'a, R> {
    model: &'a R,
    removal: Removal<'a>,
    merged: Vec<Range<usize>>,
}

impl<'a, R: RowModel> Remaining<'a, R> {
    fn new(model: &'a R, removal: Removal<'a>) -> Self {
        let merged = if removal.keep == 0.0 { model.merged(removal.rows) } else { Vec::new() };
        Self { model, removal, merged }
    }

    #[inline]
    fn factor(&self, row: usize) -> f64 {
        if self.model.counts(row) {
            self.removal.factor(row)
        } else {
            0.0
        }
    }

    /// The map is symmetric, so it serves for predictors and for derivatives in them.
    #[inline]
    fn merge(&self, values: &mut [f64]) {
        for run in &self.merged {
            let mean = values[run.clone()].iter().sum::<f64>() / run.len() as f64;
            values[run.clone()].fill(mean);
        }
    }

    fn evaluate(&self, first: usize, values: &mut [f64]) -> Totals {
        let k = self.model.size().1;
        let (mut totals, mut eta) = (Totals::default(), vec![0.0; k]);
        for (row, slopes) in (first..).zip(values.chunks_exact_mut(k)) {
            let factor = self.factor(row);
            if factor == 0.0 {
                slopes.fill(0.0);
                continue;
            }
            eta.copy_from_slice(slopes);
            self.merge(&mut eta);
            totals += self.model.evaluate(row, &eta, slopes).times(factor);
            self.merge(slopes);
            slopes.iter_mut().for_each(|slope| *slope *= factor);
        }
        totals
    }

    /// The sum over rows of the `terms` that each gives, along its `gradient`.
    fn sum_terms(
        &self,
        control: &Control,
        gradient: Rows,
        terms: impl Fn(usize, AddTerm) + Sync,
    ) -> Result<Matrix> {
        let ((n, k), p) = (self.model.size(), gradient.width());
        let parts = map_spans(n, |span| {
            let (mut sum, mut direction) = (Matrix::zeros(p, p), vec![0.0; k]);
            let (mut lifted, mut weights) = (Vec::new(), Vec::new());
            for block in cut(span, BLOCK) {
                control.check()?;
                for row in block.filter(|&row| self.factor(row) > 0.0) {
                    terms(row, &mut |weight, term| {
                        direction.copy_from_slice(term);
                        self.merge(&mut direction);
                        weights.push(weight * self.factor(row));
                        lifted.resize(weights.len() * p, 0.0);
                        lift(gradient, row, &direction, &mut lifted[(weights.len() - 1) * p..]);
                    });
                }
                sum += Rows::new(&lifted, p).gram(|term| weights[term]);
                lifted.clear();
                weights.clear();
            }
            Ok(sum)
        })?;
        Ok(parts.into_iter().sum())
    }

    fn information(&self, control: &Control, at: Tangent, kind: Information) -> Result<Matrix> {
        let (k, mut eta) = (self.model.size().1, std::borrow::Cow::Borrowed(at.eta));
        if !self.merged.is_empty() {
            eta.to_mut().chunks_exact_mut(k).for_each(|eta| self.merge(eta));
        }
        let eta = Rows::new(&eta, k);
        self.sum_terms(control, at.gradient, |row, add| {
            self.model.information(row, eta.row(row), kind, add)
        })
    }
}

/// Adds to `out` the combination of one row's gradients that `direction` gives.
#[inline]
fn lift(gradient: Rows, row: usize, direction: &[f64], out: &mut [f64]) {
    for (index, &share) in (row * direction.len()..).zip(direction) {
        if share != 0.0 {
            add_scaled(out, share, gradient.row(index));
        }
    }
}

impl<R: RowModel> Independent<R> {
    fn by_rows<'a>(&self, eta: &'a [f64]) -> Rows<'a> {
        Rows::new(eta, self.0.size().1)
    }

    /// Writes a row's slopes, and returns its totals. Both are 0 if it does not count.
    fn examine(&self, row: usize, eta: &[f64], slopes: &mut [f64]) -> Totals {
        slopes.fill(0.0);
        if self.0.counts(row) {
            self.0.evaluate(row, eta, slopes)
        } else {
            Totals::default()
        }
    }

    fn residual(&self, row: usize, eta: &[f64], totals: Totals) -> Residual {
        let [_, fitted, sign] = self.0.compare(row, eta);
        let [pearson, deviance] =
            [totals.chisq, totals.deviance].map(|square| square.max(0.0).sqrt().copysign(sign));
        Residual { fitted, pearson, deviance, leverage: None }
    }
}

impl<R: RowModel> Likelihood for Independent<R> {
    fn rows(&self) -> usize {
        self.0.size().0
    }

    fn structure(&self) -> Structure {
        let (n, k) = self.0.size();
        Structure {
            predictors: k,
            by_blocks: true,
            canonical: R::CANONICAL,
            has_expected: R::HAS_EXPECTED,
            reports_observed: true,
            independent_rows: true,
            exact_contributions: true,
            ..Structure::of_rows(n * k)
        }
    }

    fn counts(&self, row: usize) -> bool {
        self.0.counts(row)
    }

    fn depends_on(&self, index: usize) -> bool {
        let (row, own) = (index / self.0.size().1, Some(index % self.0.size().1));
        let mut is_named = false;
        self.0.constraints(row, &mut |found| is_named |= found.above == own || found.below == own);
        is_named && self.0.counts(row)
    }

    fn evaluate(&self, first: usize, values: &mut [f64], removal: Removal) -> Result<Totals> {
        Ok(Remaining::new(&self.0, removal).evaluate(first, values))
    }

    fn information(
        &self,
        control: &Control,
        at: Tangent,
        removal: Removal,
        kind: Information,
    ) -> Result<Matrix> {
        Remaining::new(&self.0, removal).information(control, at, kind)
    }

    fn contributions<'a>(&'a self, at: Tangent<'a>) -> Result<Box<dyn Contributions + 'a>> {
        Ok(Box::new(RowsAt { likelihood: self, at }))
    }

    fn jacobian<'s>(&'s self, at: Tangent<'s>) -> Result<Box<dyn WhitenedJacobian + 's>> {
        if !R::HAS_EXPECTED {
            return Err(Error::Undefined(NO_JACOBIAN));
        }
        Ok(Box::new(RowsAt { likelihood: self, at }))
    }

    fn scores<'a>(&'a self, at: Tangent<'a>, removal: Removal<'a>) -> Result<Box<dyn Scores + 'a>> {
        Ok(Box::new(RowsAt { likelihood: self, at }.scores(removal)))
    }

    fn predict(&self, eta: &dyn Fn(usize) -> f64, rows: &[usize]) -> Result<Vec<Prediction>> {
        let k = self.0.size().1;
        let predict = |&row: &usize| {
            let eta: Vec<f64> = (k * row..k * (row + 1)).map(eta).collect();
            let [observed, fitted, _] = self.0.compare(row, &eta);
            // The constraints name every predictor that the row depends on.
            let mut fingerprint = 0.0;
            self.0.constraints(row, &mut |constraint| {
                fingerprint = MIXING * fingerprint + constraint.margin(&eta);
            });
            let deviance = self.examine(row, &eta, &mut vec![0.0; k]).deviance;
            Prediction { observed, fitted, fingerprint, deviance }
        };
        Ok(rows.iter().map(predict).collect())
    }

    fn part(&self, rows: &[usize], most: usize) -> Option<Part<'_>> {
        (rows.len() <= most)
            .then(|| Part { rows: rows.to_vec(), likelihood: Box::new(Self(self.0.subset(rows))) })
    }

    fn is_local(&self, rows: &[usize]) -> bool {
        self.0.merged(rows).is_empty()
    }

    fn partition(&self) -> Option<Partition<'_>> {
        Some(Partition::Rows)
    }

    fn known_rows(&self) -> Option<&dyn KnownRows> {
        self.0.known_rows()
    }

    fn separable(&self) -> Option<&dyn Separable> {
        Some(self)
    }

    fn expectation(&self, eta: &[f64]) -> Result<Option<BoxedLikelihood<'_>>> {
        Ok(self.0.expectation(self.by_rows(eta)).map(|model| Box::new(Self(model)) as Box<_>))
    }

    fn linearized_canonical(&self, at: Tangent) -> Result<(BoxedLikelihood<'_>, Linear<'_>)> {
        match self.0.linearized(self.by_rows(at.eta), at.gradient) {
            Some((model, predictor)) => Ok((Box::new(Independent(model)), predictor)),
            None => linearized(self.expectation(at.eta)?.filter(|_| R::CANONICAL), at),
        }
    }

    fn simulate(&self, eta: &[f64], _: f64, rng: &mut Pcg64) -> Result<BoxedLikelihood<'_>> {
        Ok(Box::new(Self(self.0.simulate(self.by_rows(eta), rng)?)))
    }
}
