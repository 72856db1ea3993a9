//! The Taylor series of each row's deviance and chi-squared, with a bound on what is left out.

use super::family::BuiltinFamily;
use super::remainder::{next_coefficients, weight_curvature};
use super::Glm;
use crate::interface::{
    Expansion, InformationExpansion, Likelihood, RankOneTerms, Removal, Summands, Totals,
    CHISQ_ORDER,
};
use crate::kernel::jet::Jet;
use crate::kernel::{add_outer, add_scaled, dot, norm, Matrix};
use crate::predictor::Linear;

/// A slope or a variance below this cannot affect any result.
const NEGLIGIBLE: f64 = 1e-40;
/// Allows for a peak of the next derivative between the three points at which it is measured.
const PEAK_ALLOWANCE: f64 = 1.25;

pub struct RowTerms<'a> {
    pub glm: &'a Glm<'a>,
    pub builtin: &'a BuiltinFamily,
    pub predictor: &'a Linear<'a>,
}

pub struct RowSeries {
    pub deviance: Jet,
    chisq: Jet,
    pub information: Jet,
    /// The expected weight, signed as the slope of the mean; NaN outside the valid region.
    weight: f64,
    /// Whether the response is at the end of its range and the mean has all but reached it.
    settled: bool,
}

impl RowSeries {
    fn new(family: &BuiltinFamily, y: f64, eta: f64) -> Self {
        let BuiltinFamily { link, variance, bounds, natural_scale } = *family;
        let mean = link.mean(eta);
        let slope = link.slope_series(eta, mean);
        let mu = slope.integral(mean.value);
        let variance = variance.series(mu, mean.complement);
        let residual = (mu * -1.0).starting_at(mean.residual(y));
        let scaled = residual / variance;
        let score = natural_scale.map_or_else(|| scaled * slope, |scale| residual * scale.recip());
        let valid = bounds.0 < eta && eta < bounds.1;
        Self {
            deviance: (score * -2.0).integral(0.0),
            chisq: scaled * residual,
            information: natural_scale
                .map_or_else(|| slope * slope / variance, |scale| slope * scale.recip()),
            weight: if valid { mean.slope * mean.slope.abs() / variance.0[0] } else { f64::NAN },
            settled: valid
                && mean.slope.abs().max(residual.0[0].abs()) < NEGLIGIBLE
                && variance.0[0] < NEGLIGIBLE,
        }
    }
}

impl Glm<'_> {
    /// The series of a row at `eta`, and a function giving those `reach` away on each side. `None`
    /// if the row adds nothing anywhere between.
    pub(super) fn around<'s>(
        &self,
        family: &'s BuiltinFamily,
        row: usize,
        eta: f64,
        reach: f64,
    ) -> Option<(RowSeries, impl Fn() -> [RowSeries; 2] + 's)> {
        let y = self.y[row];
        let ends = move || [eta - reach, eta + reach].map(|end| RowSeries::new(family, y, end));
        let middle = self.counts(row).then(|| RowSeries::new(family, y, eta))?;
        let settled = middle.settled
            && ends().iter().all(|end| end.settled)
            && self.family.open_side(y) != 0.0;
        (!settled).then_some((middle, ends))
    }
}

/// An estimate of the greatest size of a `coefficient`, and no proof: it is read at the middle and
/// both `ends`, and is infinite unless the weight changes little between them.
pub fn sampled_peak(
    middle: &RowSeries,
    ends: &[RowSeries; 2],
    coefficient: impl Fn(&RowSeries) -> f64,
) -> f64 {
    let steady = ends.iter().all(|end| (0.5..=2.0).contains(&(end.weight / middle.weight)));
    let sizes = [middle, &ends[0], &ends[1]].map(|point| coefficient(point).abs());
    match steady && sizes.iter().all(|size| size.is_finite()) {
        true => PEAK_ALLOWANCE * sizes.into_iter().fold(0.0, f64::max),
        false => f64::INFINITY,
    }
}

/// [`weight_curvature`] for a family that has no proof. No point is further than half the `reach`
/// from one that is sampled.
pub fn sampled_weight_curvature(middle: &RowSeries, ends: &[RowSeries; 2], reach: f64) -> f64 {
    sampled_peak(middle, ends, |point| {
        point.information.0[2].abs() + 1.5 * reach * point.information.0[3].abs()
    })
}

impl Summands for RowTerms<'_> {
    fn count(&self) -> usize {
        self.glm.y.len()
    }

    fn holding(&self, row: usize) -> usize {
        row
    }

    fn chisq_gradient(&self) -> Option<Vec<f64>> {
        let slope = |(row, &eta): (usize, &f64)| {
            let series = self.glm.around(self.builtin, row, eta, 0.0);
            series.map_or(0.0, |(middle, _)| self.glm.weight(row) * middle.chisq.0[1])
        };
        let slopes: Vec<f64> = self.predictor.base().iter().enumerate().map(slope).collect();
        let gradient = self.predictor.rows().combine(&slopes);
        gradient.norm().is_finite().then(|| gradient.data.into())
    }

    /// Lagrange's remainder needs the greatest next derivative over the predictors in reach.
    fn expand(&self, row: usize, expansion: &mut Expansion) {
        let (weight, direction) = (self.glm.weight(row), self.predictor.rows().row(row));
        let (eta, length, order) = (self.predictor.base()[row], norm(direction), expansion.order);
        let (y, reach) = (self.glm.y[row], length * expansion.radius);
        let Some((middle, ends)) = self.glm.around(self.builtin, row, eta, reach) else { return };
        let peaks_after = |order: usize| {
            next_coefficients(self.builtin, y, eta, order, reach).unwrap_or_else(|| {
                let ends = ends();
                Totals {
                    deviance: sampled_peak(&middle, &ends, |point| point.deviance.0[order + 1]),
                    chisq: sampled_peak(&middle, &ends, |point| point.chisq.0[CHISQ_ORDER + 1]),
                }
            })
        };
        let (mut peaks, mut chisq) = (peaks_after(order), middle.chisq);
        if !expansion.chisq_gradient.is_empty() {
            // The slope is minus half the derivative of the deviance.
            let along = dot(direction, &expansion.chisq_gradient);
            chisq.0[3] -= 2.0 * along * middle.deviance.0[4];
            peaks.chisq += 2.5 * along.abs() * peaks_after(4).deviance;
        }
        let push = |terms: &mut RankOneTerms, order: usize, jet: &Jet, peak: f64| {
            let mut series = [0.0; 4];
            add_scaled(&mut series[..order], weight, &jet.0[1..]);
            let known = peak.is_finite() && series.iter().all(|x| x.is_finite());
            let bound = weight * peak * (1..order).fold(1.0, |power, _| power * length);
            terms.push(direction, series, if known { bound } else { f64::INFINITY });
        };
        push(&mut expansion.deviance, order, &middle.deviance, peaks.deviance);
        push(&mut expansion.chisq, CHISQ_ORDER, &chisq, peaks.chisq);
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

    fn expand_information(&self, row: usize, expansion: &mut InformationExpansion) {
        let (weight, direction) = (self.glm.weight(row), self.predictor.rows().row(row));
        let (eta, length) = (self.predictor.base()[row], norm(direction));
        let reach = length * expansion.radius;
        let Some((middle, ends)) = self.glm.around(self.builtin, row, eta, reach) else { return };
        let peak = weight_curvature(self.builtin, eta, reach)
            .unwrap_or_else(|| sampled_weight_curvature(&middle, &ends(), reach));
        expansion.push(direction, weight * middle.information.0[1], direction);
        expansion.push_bound(direction, weight * peak * length * length);
    }

    fn add_information(
        &self,
        row: usize,
        t: &[f64],
        removal: Removal,
        sign: f64,
        sum: &mut Matrix,
    ) {
        let (weight, direction) =
            (self.glm.weight(row) * removal.factor(row), self.predictor.rows().row(row));
        if weight > 0.0 {
            let response = self.builtin.response(self.glm.y[row], self.predictor.value(row, t));
            add_outer(sum, sign * weight * response.expected(), direction, direction);
        }
    }
}
