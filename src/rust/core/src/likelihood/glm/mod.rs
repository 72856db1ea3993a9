//! Independent rows from an exponential or quasi family: linear, generalized and nonlinear models.

mod draw;
mod drift;
mod eliminated;
mod family;
mod link;
mod negative_binomial;
mod remainder;
mod responses;
mod separation;
mod series;
mod slopes;
mod variance;
mod vectorized;

use std::borrow::Cow;

use rand_pcg::Pcg64;

pub use eliminated::Eliminated;
pub use family::{BuiltinFamily, Custom, Family};
pub use link::Link;
pub use negative_binomial::NegativeBinomial;
pub use variance::VarianceFunction;

use self::responses::{Responses, RowContributions};
use self::series::RowTerms;
use self::vectorized::Vectorized;
use crate::error::{check_filled, check_values, Error, Result};
use crate::interface::{
    BoundedDrift, BoxedLikelihood, Contributions, Information, Likelihood, Part, Prediction,
    Removal, RowSlopes, RowWeights, Scores, Separable, Structure, Summands, Totals,
    WhitenedJacobian,
};
use crate::kernel::{map_spans, Control, Matrix, BLOCK};
use crate::predictor::{Depth, Linear, Shape, Tangent};

const NO_DISTRIBUTION: &str = "its family has no distribution to draw responses from, or its \
    binomial weights are not whole numbers of trials";
const NO_NATURAL_SCALE: &str = "the invariant displacement moves along the natural parameter, \
    which is not known for a variance function of your own; use another method";

/// For so few rows, a vector kernel takes longer to set up than to run.
const FEW_ROWS: usize = 3;

/// Responses with prior weights.
pub struct Glm<'a> {
    family: Family<'a>,
    y: Cow<'a, [f64]>,
    weights: Option<Cow<'a, [f64]>>,
    vectorized: Option<Vectorized>,
}

impl<'a> Glm<'a> {
    /// Checks the data against the family. Without `weights`, each is 1.
    pub fn new(family: Family<'a>, y: &'a [f64], weights: Option<&'a [f64]>) -> Result<Self> {
        check_filled("the response", y.len())?;
        let (low, high) = family.variance().unwrap_or(VarianceFunction::Power(0.0)).range();
        check_values("the response", y, y.len(), |y| low <= y && y <= high)?;
        if let Some(weights) = weights {
            check_values("the weights", weights, y.len(), |weight| weight >= 0.0)?;
        }
        Ok(Self::unchecked(family, Cow::Borrowed(y), weights.map(Cow::Borrowed)))
    }

    fn unchecked(family: Family<'a>, y: Cow<'a, [f64]>, weights: Option<Cow<'a, [f64]>>) -> Self {
        let vectorized = family.builtin().and_then(|builtin| Vectorized::new(builtin, &y));
        Self { family, y, weights, vectorized }
    }

    fn observing(&self, family: Family<'a>, y: Vec<f64>) -> BoxedLikelihood<'_> {
        Box::new(Glm::unchecked(family, Cow::Owned(y), self.weights.as_deref().map(Cow::Borrowed)))
    }

    /// The same data under another family.
    fn in_family<'s>(&'s self, family: Family<'s>) -> Glm<'s> {
        Glm::unchecked(family, Cow::Borrowed(&self.y), self.weights.as_deref().map(Cow::Borrowed))
    }

    #[inline]
    fn weight(&self, row: usize) -> f64 {
        self.weights.as_ref().map_or(1.0, |weights| weights[row])
    }

    /// New responses at `eta`, with the same weights.
    fn drawn(&self, eta: &[f64], dispersion: f64, rng: &mut Pcg64) -> Result<Glm<'_>> {
        let responses = Responses::new(self, eta, Depth::Gradient)?;
        let draw_row = |row: usize| match self.weight(row) {
            0.0 => Some(self.y[row]),
            weight => {
                let mean = responses.at(row).mean.value;
                draw::draw(self.family.variance()?, mean, weight, dispersion, rng)
            }
        };
        let y: Option<Vec<f64>> = (0..self.rows()).map(draw_row).collect();
        let (y, weights) = (y.ok_or(Error::Undefined(NO_DISTRIBUTION))?, self.weights.as_deref());
        Ok(Glm::unchecked(self.family, Cow::Owned(y), weights.map(Cow::Borrowed)))
    }

    fn evaluate_block(
        &self,
        builtin: &BuiltinFamily,
        first: usize,
        values: &mut [f64],
        removal: Removal,
    ) -> Totals {
        let range = first..first + values.len();
        let mut weights = [1.0; BLOCK];
        if let Some(prior) = &self.weights {
            weights[..values.len()].copy_from_slice(&prior[range.clone()]);
        }
        for row in removal.within(range.clone()) {
            weights[row - first] *= removal.keep;
        }
        if let Some(vectorized) = self.vectorized.as_ref().filter(|_| values.len() > FEW_ROWS) {
            return vectorized.evaluate(first, &self.y[range], &weights, values);
        }
        let mut totals = Totals::default();
        for ((value, &y), &weight) in values.iter_mut().zip(&self.y[range]).zip(&weights) {
            let eta = std::mem::take(value);
            if weight > 0.0 {
                let row = builtin.response(y, eta);
                totals += Totals { deviance: builtin.deviance(y, eta, &row), chisq: row.chisq() }
                    .times(weight);
                *value = weight * row.slope();
            }
        }
        totals
    }
}

impl Likelihood for Glm<'_> {
    fn rows(&self) -> usize {
        self.y.len()
    }

    fn structure(&self) -> Structure {
        let builtin = self.family.builtin();
        let canonical = builtin.is_some_and(|builtin| builtin.natural_scale.is_some());
        Structure {
            by_blocks: builtin.is_some(),
            canonical,
            quadratic: canonical && self.family.variance() == Some(VarianceFunction::Power(0.0)),
            independent_rows: true,
            exact_contributions: true,
            calls_back: builtin.is_none(),
            ..Structure::of_rows(self.rows())
        }
    }

    fn counts(&self, row: usize) -> bool {
        self.weight(row) > 0.0
    }

    fn bounds(&self) -> Option<(f64, f64)> {
        let bounds = self.family.builtin()?.bounds;
        (bounds.0.is_finite() || bounds.1.is_finite()).then_some(bounds)
    }

    fn separable(&self) -> Option<&dyn Separable> {
        Some(self)
    }

    fn evaluate(&self, first: usize, values: &mut [f64], removal: Removal) -> Result<Totals> {
        let mut totals = Totals::default();
        if let Some(builtin) = self.family.builtin() {
            for (start, block) in (first..).step_by(BLOCK).zip(values.chunks_mut(BLOCK)) {
                totals += self.evaluate_block(builtin, start, block, removal);
            }
            return Ok(totals);
        }
        let eta = values.to_vec();
        let responses = Responses::new(self, &eta, Depth::Gradient)?;
        values.fill(0.0);
        for (row, value) in values.iter_mut().enumerate() {
            let weight = self.weight(row) * removal.factor(row);
            if weight > 0.0 {
                let response = responses.at(row);
                totals += responses.totals(row, &response).times(weight);
                *value = weight * response.slope();
            }
        }
        Ok(totals)
    }

    fn information(
        &self,
        control: &Control,
        at: Tangent,
        removal: Removal,
        kind: Information,
    ) -> Result<Matrix> {
        let responses = Responses::for_information(self, at.eta, kind)?;
        let parts = map_spans(at.eta.len(), |span| {
            control.check()?;
            let weights = responses.weights(span.clone(), removal, kind);
            Ok(at.gradient.part(span).gram(|k| weights[k]))
        })?;
        Ok(parts.into_iter().sum())
    }

    /// The caller's functions must get all the rows at once, so they cannot serve blocks.
    fn diagonal(&self) -> Option<&dyn RowWeights> {
        self.family.builtin().map(|_| self as _)
    }

    fn contributions<'s>(&'s self, at: Tangent<'s>) -> Result<Box<dyn Contributions + 's>> {
        Ok(Box::new(RowContributions::new(self, self.family, at, Depth::Curvature)?))
    }

    fn jacobian<'s>(&'s self, at: Tangent<'s>) -> Result<Box<dyn WhitenedJacobian + 's>> {
        Ok(Box::new(RowContributions::new(self, self.family, at, Depth::Gradient)?))
    }

    fn scores<'s>(&'s self, at: Tangent<'s>, removal: Removal<'s>) -> Result<Box<dyn Scores + 's>> {
        Ok(Box::new(
            RowContributions::new(self, self.family, at, Depth::Gradient)?.without(removal),
        ))
    }

    fn row_slopes(&self) -> Option<&dyn RowSlopes> {
        self.family.builtin().map(|_| self as _)
    }

    fn bounded_drift(&self) -> Option<&dyn BoundedDrift> {
        self.has_bounded_drift().then_some(self)
    }

    fn predict(&self, eta: &dyn Fn(usize) -> f64, rows: &[usize]) -> Result<Vec<Prediction>> {
        let prediction = |row: usize, fitted: f64, deviance: f64| Prediction {
            observed: self.y[row],
            fitted,
            fingerprint: eta(row),
            deviance: if self.counts(row) { self.weight(row) * deviance } else { 0.0 },
        };
        if let Some(builtin) = self.family.builtin() {
            let predict = |&row: &usize| {
                let response = builtin.response(self.y[row], eta(row));
                prediction(
                    row,
                    response.mean.value,
                    builtin.deviance(self.y[row], eta(row), &response),
                )
            };
            return Ok(rows.iter().map(predict).collect());
        }
        let all: Vec<f64> = (0..self.rows()).map(eta).collect();
        let responses = Responses::new(self, &all, Depth::Gradient)?;
        let predict = |&row: &usize| {
            let response = responses.at(row);
            prediction(row, response.mean.value, responses.totals(row, &response).deviance)
        };
        Ok(rows.iter().map(predict).collect())
    }

    fn part(&self, rows: &[usize], most: usize) -> Option<Part<'_>> {
        // The caller's functions may hold a value for each row, and so must get them all.
        self.family.builtin().filter(|_| rows.len() <= most)?;
        let pick = |values: &[f64]| Cow::Owned(rows.iter().map(|&row| values[row]).collect());
        let part = Glm::unchecked(self.family, pick(&self.y), self.weights.as_deref().map(pick));
        Some(Part { rows: rows.to_vec(), likelihood: Box::new(part) })
    }

    fn reweighted(&self, factors: &[f64]) -> Option<BoxedLikelihood<'_>> {
        let weights = factors.iter().enumerate().map(|(row, factor)| factor * self.weight(row));
        let (y, weights) = (Cow::Borrowed(&*self.y), Some(weights.collect()));
        Some(Box::new(Glm { family: self.family, y, weights, vectorized: self.vectorized.clone() }))
    }

    fn expectation(&self, eta: &[f64]) -> Result<Option<BoxedLikelihood<'_>>> {
        let responses = Responses::new(self, eta, Depth::Gradient)?;
        let fitted =
            |row: usize| if self.counts(row) { responses.at(row).mean.value } else { self.y[row] };
        Ok(Some(self.observing(self.family, (0..self.rows()).map(fitted).collect())))
    }

    /// Vos (1991), Section 3: the step is taken along the natural parameter.
    fn linearized_canonical(&self, at: Tangent) -> Result<(BoxedLikelihood<'_>, Linear<'_>)> {
        let variance = self.family.variance().ok_or(Error::Undefined(NO_NATURAL_SCALE))?;
        let (link, scale) = variance.canonical();
        let responses = Responses::new(self, at.eta, Depth::Gradient)?;
        let (mut y, mut natural) = (self.y.to_vec(), vec![0.0; self.rows()]);
        for row in (0..self.rows()).filter(|&row| self.counts(row)) {
            let mean = responses.at(row).mean;
            (y[row], natural[row]) = (mean.value, variance.natural(mean));
        }
        let ratio =
            |row: usize| if self.counts(row) { scale * responses.at(row).ratio } else { 0.0 };
        let family = Family::Builtin(BuiltinFamily::new(link, variance));
        Ok((self.observing(family, y), Linear::tangent(natural, at.gradient, ratio)))
    }

    fn simulate(
        &self,
        eta: &[f64],
        dispersion: f64,
        rng: &mut Pcg64,
    ) -> Result<BoxedLikelihood<'_>> {
        Ok(Box::new(self.drawn(eta, dispersion, rng)?))
    }

    fn summands<'s>(&'s self, shape: Shape<'s>) -> Option<Box<dyn Summands + 's>> {
        let Shape::Linear(predictor) = shape else { return None };
        Some(Box::new(RowTerms { glm: self, builtin: self.family.builtin()?, predictor }))
    }

    fn least_squares(&self, eta: &[f64]) -> Result<Option<Vec<[f64; 2]>>> {
        if self.family.variance() != Some(VarianceFunction::Power(0.0)) {
            return Ok(None);
        }
        let responses = Responses::new(self, eta, Depth::Curvature)?;
        let derivatives = |row: usize| {
            let mean = responses.at(row).mean;
            [mean.slope, mean.second_derivative].map(|x| {
                if self.counts(row) {
                    self.weight(row).sqrt() * x
                } else {
                    0.0
                }
            })
        };
        Ok(Some((0..self.rows()).map(derivatives).collect()))
    }
}

impl RowWeights for Glm<'_> {
    fn row_weights(&self, eta: &[f64], removal: Removal, kind: Information) -> Result<Vec<f64>> {
        Ok(Responses::for_information(self, eta, kind)?.weights(0..eta.len(), removal, kind))
    }
}
