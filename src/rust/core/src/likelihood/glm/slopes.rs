//! The series of each row's slope and weight, for a robust variance.

use super::family::BuiltinFamily;
use super::remainder::{next_coefficients, weight_curvature};
use super::series::{sampled_peak, sampled_weight_curvature, RowSeries};
use super::Glm;
use crate::interface::{Likelihood, RowSlopes, SlopeSeries, STEADY};

/// A reach is cut down by at least this factor at a time, and at most this many times.
const SHORTER: f64 = 0.8;
const MOST_CUTS: usize = 40;

impl Glm<'_> {
    fn series_within(
        &self,
        family: &BuiltinFamily,
        row: usize,
        eta: f64,
        reach: f64,
    ) -> SlopeSeries {
        let Some((middle, ends)) = self.around(family, row, eta, reach) else {
            return SlopeSeries { reach, ..SlopeSeries::default() };
        };
        let proved = next_coefficients(family, self.y[row], eta, 2, reach)
            .map(|next| next.deviance)
            .zip(weight_curvature(family, eta, reach));
        let (cubic, curvature) = proved.unwrap_or_else(|| {
            let nearby = |point: &RowSeries| {
                point.deviance.0[3].abs() + 2.0 * reach * point.deviance.0[4].abs()
            };
            let ends = ends();
            (sampled_peak(&middle, &ends, nearby), sampled_weight_curvature(&middle, &ends, reach))
        });
        // The slope is minus half the derivative of the deviance.
        let (deviance, information) = (middle.deviance.0, middle.information.0);
        let weighted = |series: [f64; 3]| series.map(|x| self.weight(row) * x);
        SlopeSeries {
            reach,
            slope: weighted([-0.5 * deviance[1], -deviance[2], 1.5 * cubic]),
            weight: weighted([information[0], information[1], curvature]),
        }
    }
}

impl RowSlopes for Glm<'_> {
    fn slope(&self, row: usize, eta: f64) -> f64 {
        let family = self.family.builtin().filter(|_| self.counts(row));
        family.map_or(0.0, |family| self.weight(row) * family.response(self.y[row], eta).slope())
    }

    fn series(&self, row: usize, eta: f64, mut reach: f64) -> SlopeSeries {
        let Some(family) = self.family.builtin() else { return SlopeSeries::default() };
        if self.structure().quadratic {
            let weight = self.weight(row) * family.response(self.y[row], eta).expected();
            let slope = [self.slope(row, eta), -weight, 0.0];
            return SlopeSeries { reach, slope, weight: [weight, 0.0, 0.0] };
        }
        for _ in 0..MOST_CUTS {
            let series = self.series_within(family, row, eta, reach);
            let change = series.weight_rate() * reach;
            if change <= STEADY && series.steepness().is_finite() {
                return series;
            }
            reach *= if change > STEADY { (STEADY / change).clamp(0.25, SHORTER) } else { 0.5 };
        }
        SlopeSeries { slope: [self.slope(row, eta), 0.0, 0.0], ..SlopeSeries::default() }
    }
}
