//! The Taylor series of each row's deviance and chi-squared, with a bound on what is left out.

use super::family::Stock;
use super::Glm;
use crate::kernel::jet::Jet;
use crate::kernel::products::{add_scaled, norm};
use crate::model::likelihood::{Removal, Totals};
use crate::model::pieces::{Expansion, Pieces};
use crate::model::predictor::Linear;

/// A slope or a variance below this cannot affect any result.
const NEGLIGIBLE: f64 = 1e-40;
/// Allows for a peak of the next derivative between the three points at which it is measured.
const PEAK_ALLOWANCE: f64 = 1.25;

pub struct RowPieces<'a> {
    pub glm: &'a Glm<'a>,
    pub stock: &'a Stock,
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

impl RowPieces<'_> {
    fn series(&self, y: f64, eta: f64) -> RowSeries {
        let Stock { link, variance, bounds, natural_scale } = *self.stock;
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

impl Pieces for RowPieces<'_> {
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
        let points = [0.0, -1.0, 1.0]
            .map(|side| self.series(self.glm.y[row], eta + side * length * expansion.radius));
        let open = self.glm.family.open_side(self.glm.y[row]) != 0.0;
        if open && points.iter().all(|point| point.settled) {
            return;
        }
        let tame =
            points.iter().all(|point| (0.5..=2.0).contains(&(point.weight / points[0].weight)));
        let terms = |jets: [Jet; 3], order: usize| {
            let series: [f64; 4] =
                std::array::from_fn(|k| if k < order { weight * jets[0].0[k + 1] } else { 0.0 });
            let next = jets.map(|jet| jet.0[order + 1].abs());
            let known = tame && series.iter().chain(&next).all(|x| x.is_finite());
            let peak = PEAK_ALLOWANCE * next.into_iter().fold(0.0, f64::max);
            (
                series,
                if known { weight * peak * length.powi(order as i32 - 1) } else { f64::INFINITY },
            )
        };
        let (series, bound) = terms([0, 1, 2].map(|k| points[k].deviance), expansion.order);
        expansion.deviance.push(direction, series, bound);
        let (series, bound) = terms([0, 1, 2].map(|k| points[k].chisq), expansion.order - 1);
        expansion.chisq.push(direction, series, bound);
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
        let response = self.stock.response(y, eta);
        add_scaled(score, sign * weight * response.slope(), self.predictor.rows().row(row));
        Totals { deviance: self.stock.deviance(y, eta, &response), chisq: response.chisq() }
            .times(weight)
    }
}
