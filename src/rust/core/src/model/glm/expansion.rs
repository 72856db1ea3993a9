//! The Taylor series of each row's deviance and chi-squared, with a bound on what is left out.

use super::family::BuiltinFamily;
use super::Glm;
use crate::kernel::jet::Jet;
use crate::kernel::products::{add_scaled, norm};
use crate::model::likelihood::{Removal, Totals};
use crate::model::predictor::Linear;
use crate::model::taylor::{Expansion, RankOneTerms, TaylorTerms, CHISQ_ORDER};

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
}

impl TaylorTerms for RowTerms<'_> {
    fn count(&self) -> usize {
        self.glm.y.len()
    }

    fn holding(&self, row: usize) -> usize {
        row
    }

    /// Lagrange's remainder needs the greatest next derivative over the predictors in reach. It is
    /// read at the middle and both ends, which is trusted only if the weight changes little there.
    fn expand(&self, row: usize, expansion: &mut Expansion) {
        let (weight, direction) = (self.glm.weight(row), self.predictor.rows().row(row));
        if weight == 0.0 {
            return;
        }
        let (eta, length) = (self.predictor.base()[row], norm(direction));
        let (y, reach) = (self.glm.y[row], length * expansion.radius);
        let points =
            [self.series(y, eta), self.series(y, eta - reach), self.series(y, eta + reach)];
        if points.iter().all(|point| point.settled) && self.glm.family.open_side(y) != 0.0 {
            return;
        }
        let bounded =
            points.iter().all(|point| (0.5..=2.0).contains(&(point.weight / points[0].weight)));
        let push = |rank_one: &mut RankOneTerms, order: usize, [middle, low, high]: [&Jet; 3]| {
            let mut series = [0.0; 4];
            add_scaled(&mut series[..order], weight, &middle.0[1..]);
            let next = [middle.0[order + 1], low.0[order + 1], high.0[order + 1]];
            let known = bounded && series.iter().chain(&next).all(|x| x.is_finite());
            let peak = PEAK_ALLOWANCE * next.iter().fold(0.0, |peak, x| x.abs().max(peak));
            let bound = weight * peak * (1..order).fold(1.0, |power, _| power * length);
            rank_one.push(direction, series, if known { bound } else { f64::INFINITY });
        };
        let [middle, low, high] = &points;
        push(
            &mut expansion.deviance,
            expansion.order,
            [&middle.deviance, &low.deviance, &high.deviance],
        );
        push(&mut expansion.chisq, CHISQ_ORDER, [&middle.chisq, &low.chisq, &high.chisq]);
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
