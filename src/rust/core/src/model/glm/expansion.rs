//! The Taylor series of each row's deviance and chi-squared, with a bound on what is left out.

use super::family::BuiltinFamily;
use super::remainder::next_coefficients;
use super::Glm;
use crate::kernel::jet::Jet;
use crate::kernel::products::{add_scaled, norm};
use crate::model::predictor::Linear;
use crate::model::taylor::{Expansion, RankOneTerms, TaylorTerms, CHISQ_ORDER};
use crate::model::{Removal, Totals};

/// A slope or a variance below this cannot affect any result.
const NEGLIGIBLE: f64 = 1e-40;
/// Allows for a peak of the next derivative between the three points at which it is measured.
const PEAK_ALLOWANCE: f64 = 1.25;

pub struct RowTerms<'a> {
    pub glm: &'a Glm<'a>,
    pub builtin: &'a BuiltinFamily,
    pub predictor: &'a Linear<'a>,
}

struct RowSeries {
    deviance: Jet,
    chisq: Jet,
    /// The expected weight, signed as the slope of the mean; NaN outside the valid region.
    weight: f64,
    /// Whether the response is at the end of its range and the mean has all but reached it.
    settled: bool,
}

impl RowTerms<'_> {
    fn series(&self, y: f64, eta: f64) -> RowSeries {
        let BuiltinFamily { link, variance, bounds, natural_scale } = *self.builtin;
        let mean = link.mean(eta);
        let slope = link.slope_series(eta, mean);
        let mu = slope.integral(mean.value);
        let variance = variance.series(mu, mean.complement);
        let residual = (mu * -1.0).starting_at(mean.residual(y));
        let scaled = residual / variance;
        let score = natural_scale.map_or_else(|| scaled * slope, |scale| residual * scale.recip());
        let valid = bounds.0 < eta && eta < bounds.1;
        RowSeries {
            deviance: (score * -2.0).integral(0.0),
            chisq: scaled * residual,
            weight: if valid { mean.slope * mean.slope.abs() / variance.0[0] } else { f64::NAN },
            settled: valid
                && mean.slope.abs().max(residual.0[0].abs()) < NEGLIGIBLE
                && variance.0[0] < NEGLIGIBLE,
        }
    }

    /// An estimate of [`next_coefficients`] for any family, and no proof: it is read at the middle
    /// and both `ends`, and is infinite unless the weight changes little between them.
    fn sampled_coefficients(middle: &RowSeries, ends: &[RowSeries; 2], order: usize) -> Totals {
        let steady = ends.iter().all(|end| (0.5..=2.0).contains(&(end.weight / middle.weight)));
        let peak = |coefficient: &dyn Fn(&RowSeries) -> f64| {
            let sizes = [middle, &ends[0], &ends[1]].map(|point| coefficient(point).abs());
            match steady && sizes.iter().all(|size| size.is_finite()) {
                true => PEAK_ALLOWANCE * sizes.into_iter().fold(0.0, f64::max),
                false => f64::INFINITY,
            }
        };
        Totals {
            deviance: peak(&|point| point.deviance.0[order + 1]),
            chisq: peak(&|point| point.chisq.0[CHISQ_ORDER + 1]),
        }
    }
}

impl TaylorTerms for RowTerms<'_> {
    fn count(&self) -> usize {
        self.glm.y.len()
    }

    fn holding(&self, row: usize) -> usize {
        row
    }

    /// Lagrange's remainder needs the greatest next derivative over the predictors in reach.
    fn expand(&self, row: usize, expansion: &mut Expansion) {
        let (weight, direction) = (self.glm.weight(row), self.predictor.rows().row(row));
        if weight == 0.0 {
            return;
        }
        let (eta, length) = (self.predictor.base()[row], norm(direction));
        let (y, reach) = (self.glm.y[row], length * expansion.radius);
        let (middle, order) = (self.series(y, eta), expansion.order);
        let ends = || [self.series(y, eta - reach), self.series(y, eta + reach)];
        if middle.settled
            && ends().iter().all(|end| end.settled)
            && self.glm.family.open_side(y) != 0.0
        {
            return;
        }
        let peaks = next_coefficients(self.builtin, y, eta, order, reach)
            .unwrap_or_else(|| Self::sampled_coefficients(&middle, &ends(), order));
        let push = |terms: &mut RankOneTerms, order: usize, jet: &Jet, peak: f64| {
            let mut series = [0.0; 4];
            add_scaled(&mut series[..order], weight, &jet.0[1..]);
            let known = peak.is_finite() && series.iter().all(|x| x.is_finite());
            let bound = weight * peak * (1..order).fold(1.0, |power, _| power * length);
            terms.push(direction, series, if known { bound } else { f64::INFINITY });
        };
        push(&mut expansion.deviance, order, &middle.deviance, peaks.deviance);
        push(&mut expansion.chisq, CHISQ_ORDER, &middle.chisq, peaks.chisq);
    }

    fn evaluate(
        &self,
        row: usize,
        t: &[f64],
        removal: Removal,
        sign: f64,
        score: &mut [f64],
    ) -> Totals {
        let weight = self.glm.weight(row) * removal.factor(row);
        if weight == 0.0 {
            return Totals::default();
        }
        let (y, eta) = (self.glm.y[row], self.predictor.value(row, t));
        let response = self.builtin.response(y, eta);
        add_scaled(score, sign * weight * response.slope(), self.predictor.rows().row(row));
        Totals { deviance: self.builtin.deviance(y, eta, &response), chisq: response.chisq() }
            .times(weight)
    }
}
