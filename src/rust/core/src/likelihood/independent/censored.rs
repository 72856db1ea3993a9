//! Parametric survival: a censored response with a location and the logarithm of a scale.
//!
//! Fisher's information would need a model for the censoring. What stands for it is the observed
//! information less terms whose mean is 0. See "Parametric survival" in docs/mathematics.md.

use rand_pcg::Pcg64;

use super::distribution::Distribution;
use super::{split_pair, AddTerm, RowModel};
use crate::error::{check_filled, check_finite, check_length, check_values, Error, Result};
use crate::interface::{Information, Sensitivity, SeparationConstraint, Totals};
use crate::kernel::Rows;

const NO_DISTRIBUTION: &str =
    "a survival model says nothing of censoring, so it has no distribution to draw new data from";
/// In an interval shorter than this many scales, the two ends cancel to more than its width adds.
const NARROW: f64 = 1e-5;
/// Allows for a move of the scale as well as of the location.
const MARGIN: f64 = 2.0;

#[derive(Clone, Copy)]
struct Observation {
    /// Equal if the response is known, and infinite on a side where it has no bound.
    ends: [f64; 2],
    weight: f64,
    /// The greatest log-likelihood that any location gives at the fitted scale.
    saturated: f64,
}

/// Responses that are each known, or known to lie in an interval.
pub struct Censored {
    observations: Vec<Observation>,
    distribution: Distribution,
    /// Whether the responses are the logarithms of times.
    is_logged: bool,
}

/// A row of weight 1. Derivatives are in its location, in units of its scale, and in its log scale.
struct CensoredTerm {
    logarithm: f64,
    precision: f64,
    slopes: [f64; 2],
    /// The standardized ends, where they have a slope.
    ends: [f64; 2],
    /// 1 if the response is known.
    events: f64,
    /// Minus the second derivatives in those ends, if they were asked for.
    curvature: [f64; 3],
}

impl Censored {
    /// `log_scales` are each row's at the estimate.
    pub fn new(
        [lower, upper]: [&[f64]; 2],
        weights: Option<&[f64]>,
        log_scales: &[f64],
        distribution: Distribution,
        is_logged: bool,
    ) -> Result<Self> {
        let n = lower.len();
        check_filled("the response", n)?;
        check_length("the upper ends", upper.len(), n)?;
        check_finite("the scales", log_scales, n)?;
        weights.map_or(Ok(()), |all| check_values("the weights", all, n, |x| x >= 0.0))?;
        if let Distribution::Student(df) = distribution {
            check_values("the degrees of freedom", &[df], 1, |x| x > 0.0)?;
        }
        let observe = |row: usize| {
            let (mut ends, log_scale) = ([lower[row], upper[row]], log_scales[row]);
            let width = (ends[1] - ends[0]) * (-log_scale).exp();
            let saturated = match width {
                f64::INFINITY => 0.0,
                _ if width >= NARROW => distribution.best_interval(width),
                _ if width >= 0.0 => {
                    ends = [0.5 * (ends[0] + ends[1]); 2];
                    distribution.density(0.0)[0] - log_scale
                }
                _ => return Err(Error::Value { what: "the response", index: row }),
            };
            Ok(Observation { ends, weight: weights.map_or(1.0, |all| all[row]), saturated })
        };
        let observations = (0..n).map(observe).collect::<Result<_>>()?;
        Ok(Self { observations, distribution, is_logged })
    }

    #[inline(always)]
    fn term(&self, row: usize, eta: &[f64], is_curved: bool) -> CensoredTerm {
        let (observed, precision) = (self.observations[row].ends, (-eta[1]).exp());
        let mut ends = observed.map(|end| (end - eta[0]) * precision);
        let (logarithm, pulls, curvature, events) = if observed[0] == observed[1] {
            let [logarithm, slope, curvature] = self.distribution.density(ends[0]);
            (logarithm - eta[1], [slope, 0.0], [curvature, 0.0, 0.0], 1.0)
        } else {
            let interval = self.distribution.interval(ends);
            let curvature = is_curved.then(|| self.distribution.curvature(ends, interval));
            ends = ends.map(|end| if end.is_finite() { end } else { 0.0 });
            (interval.logarithm, interval.slopes, curvature.unwrap_or_default(), 0.0)
        };
        let slopes = [-pulls[0] - pulls[1], -pulls[0] * ends[0] - pulls[1] * ends[1] - events];
        CensoredTerm { logarithm, precision, slopes, ends, events, curvature }
    }

    fn observing(&self, observations: Vec<Observation>) -> Self {
        Self { observations, ..*self }
    }
}

impl RowModel for Censored {
    const CANONICAL: bool = false;
    const HAS_EXPECTED: bool = false;
    const HAS_PLATEAUS: bool = true;

    fn size(&self) -> (usize, usize) {
        (self.observations.len(), 2)
    }

    #[inline]
    fn counts(&self, row: usize) -> bool {
        let Observation { ends, weight, .. } = self.observations[row];
        weight > 0.0 && (ends[0].is_finite() || ends[1].is_finite())
    }

    #[inline]
    fn evaluate(&self, row: usize, eta: &[f64], slopes: &mut [f64]) -> Totals {
        let (Observation { weight, saturated, .. }, term) =
            (self.observations[row], self.term(row, eta, false));
        slopes[0] = weight * term.slopes[0] * term.precision;
        slopes[1] = weight * term.slopes[1];
        let chisq = term.slopes[0].powi(2) / self.distribution.information();
        Totals { deviance: 2.0 * (saturated - term.logarithm), chisq }.times(weight)
    }

    fn information(&self, row: usize, eta: &[f64], kind: Information, add: AddTerm) {
        let CensoredTerm {
            precision, slopes, ends: [a, b], events, curvature: [aa, ab, bb], ..
        } = self.term(row, eta, true);
        let mut pair = [
            aa + 2.0 * ab + bb,
            aa * a + ab * (a + b) + bb * b,
            aa * a * a + 2.0 * ab * a * b + bb * b * b + events,
        ];
        if kind == Information::Observed {
            (pair[1], pair[2]) = (pair[1] + slopes[0], pair[2] + slopes[1]);
        }
        let weight = self.observations[row].weight;
        split_pair(pair, |value, [location, scale]| {
            add(weight * value, &[location * precision, scale])
        });
    }

    fn compare(&self, row: usize, eta: &[f64]) -> [f64; 3] {
        let [lower, upper] = self.observations[row].ends;
        let values = [if lower == upper { lower } else { f64::NAN }, eta[0]];
        let [observed, fitted] = if self.is_logged { values.map(f64::exp) } else { values };
        [observed, fitted, self.term(row, eta, false).slopes[0]]
    }

    /// The location may move away from the only end that a row has. The scale is taken to stay.
    fn constraints(&self, row: usize, visit: &mut dyn FnMut(SeparationConstraint)) {
        let [lower, upper] = self.observations[row].ends.map(f64::is_finite);
        for (own, may_not_fall, may_not_rise) in [(0, lower, upper), (1, true, true)] {
            if may_not_fall {
                visit(SeparationConstraint { above: Some(own), below: None });
            }
            if may_not_rise {
                visit(SeparationConstraint { above: None, below: Some(own) });
            }
        }
    }

    fn sensitivities(&self, row: usize, eta: &[f64], out: &mut [Sensitivity]) {
        let Observation { ends, weight, .. } = self.observations[row];
        if ends.iter().any(|end| end.is_infinite()) {
            let CensoredTerm { precision, slopes, curvature, .. } = self.term(row, eta, true);
            let information = (curvature[0] + curvature[2]).abs();
            // A chance that has reached 1 leaves 0 / 0.
            let ratio = Some(information / slopes[0].abs()).filter(|ratio| ratio.is_finite());
            let of = |rate: f64| Sensitivity {
                weight: MARGIN * weight * information * rate * rate,
                ratio: MARGIN * ratio.unwrap_or(1.0) * rate,
            };
            // The log scale moves the standardized end in proportion to its size.
            let end = ends.into_iter().find(|end| end.is_finite()).unwrap_or(eta[0]);
            out[0] = of(precision);
            out[1] = of(((end - eta[0]) * precision).abs().max(1.0));
        }
    }

    fn limit(&self, moves: &[f64], negligible: f64) -> Self {
        let stay = |(observation, moves): (&Observation, &[f64])| Observation {
            weight: if moves[0].abs() > negligible { 0.0 } else { observation.weight },
            ..*observation
        };
        self.observing(self.observations.iter().zip(moves.chunks_exact(2)).map(stay).collect())
    }

    fn subset(&self, rows: &[usize]) -> Self {
        self.observing(rows.iter().map(|&row| self.observations[row]).collect())
    }

    fn expectation(&self, _: Rows) -> Option<Self> {
        None
    }

    fn simulate(&self, _: Rows, _: &mut Pcg64) -> Result<Self> {
        Err(Error::Undefined(NO_DISTRIBUTION))
    }
}
