//! The series that makes exact deletion from a Cox model nearly linear in time.
//!
//! Without a unit, the log-likelihood is that of all the data, less what the unit adds at the times
//! of its own events, less what it adds by being at risk at other times. Each has a series in `t`.

mod exposure;
mod own_time;
mod risk_sets;
mod whole;

use self::exposure::{Exposure, Sizes};
use self::own_time::OwnTime;
use self::risk_sets::RiskSets;
use super::hazard::relative_risks;
use super::Cox;
use crate::error::Result;
use crate::interface::{
    BoxedUnitTerms, Cubic, KnownCubic, Remainder, Totals, UnitSeries, UnitTerms,
};
use crate::kernel::range_sums::RangeSums;
use crate::kernel::{add_outer, add_scaled, distinct, dot, norm, Control, Matrix};
use crate::predictor::Linear;

/// The most rows in a unit. Its cost can grow as their square.
const MOST_ROWS: usize = 64;

/// The total risk of some of a unit's rows at one point.
struct Present {
    risk: f64,
    gradient: Vec<f64>,
    /// The greatest length of their rows of the design.
    longest: f64,
}

impl Present {
    fn new(sets: &RiskSets, rows: &[usize], t: &[f64]) -> Self {
        let mut present = Self { risk: 0.0, gradient: vec![0.0; t.len()], longest: 0.0 };
        for (x, risk) in rows.iter().map(|&row| (sets.design.row(row), sets.risks[row])) {
            let risk = risk * dot(x, t).exp();
            add_scaled(&mut present.gradient, risk, x);
            (present.risk, present.longest) = (present.risk + risk, present.longest.max(norm(x)));
        }
        present
    }

    fn hessian(sets: &RiskSets, rows: &[usize], t: &[f64]) -> Matrix {
        let mut hessian = Matrix::zeros(t.len(), t.len());
        for (x, risk) in rows.iter().map(|&row| (sets.design.row(row), sets.risks[row])) {
            add_outer(&mut hessian, risk * dot(x, t).exp(), x, x);
        }
        hessian
    }
}

/// Some times at which the same rows of a unit are at risk.
enum Stretch {
    AtRisk(Exposure),
    Failing(Box<OwnTime>),
}

struct CoxSeries<'a> {
    sets: RiskSets<'a>,
    sizes: Sizes,
    /// Each cell's [`Exposure`].
    exposures: RangeSums,
}

struct CoxUnit<'a> {
    series: &'a CoxSeries<'a>,
    /// Each with its rows.
    stretches: Vec<(Stretch, Vec<usize>)>,
}

impl CoxSeries<'_> {
    fn exposure(&self, times: std::ops::Range<usize>) -> Exposure {
        let (sets, mut exposure) = (&self.sets, Exposure::new(self.sets.design.width()));
        let (cells, ends) = sets.split(times);
        self.exposures.add_to(&mut exposure.sums, 1.0, cells);
        for times in ends {
            sets.walk(times, |_, moment| {
                let steps =
                    sets.step_sums(moment.events, moment.at_risk.value, moment.failing.value);
                exposure.add(moment, &steps, &self.sizes);
            });
        }
        exposure
    }
}

impl UnitSeries for CoxSeries<'_> {
    fn of(&self, rows: &[usize]) -> Option<BoxedUnitTerms<'_>> {
        let (cox, spans) = (self.sets.cox, &self.sets.cox.timeline.spans);
        let rows: Vec<usize> = rows
            .iter()
            .copied()
            .filter(|&row| self.sets.risks[row] > 0.0 || cox.event[row])
            .take(MOST_ROWS + 1)
            .collect();
        if rows.len() > MOST_ROWS {
            return None;
        }
        let ends = |&row: &usize| {
            [spans[row].start, spans[row].end - usize::from(cox.event[row]), spans[row].end]
        };
        let bounds = distinct(rows.iter().flat_map(ends));
        let mut stretches = Vec::new();
        for times in bounds.windows(2).map(|pair| pair[0]..pair[1]) {
            let present: Vec<usize> =
                rows.iter().copied().filter(|&row| spans[row].contains(&times.start)).collect();
            let failing: Vec<usize> = present
                .iter()
                .copied()
                .filter(|&row| cox.event[row] && spans[row].end == times.start + 1)
                .collect();
            if !failing.is_empty() {
                self.sets.walk(times, |_, moment| {
                    let own = OwnTime::new(&self.sets, moment, &present, failing.clone());
                    stretches.push((Stretch::Failing(Box::new(own)), present.clone()));
                });
            } else if !present.is_empty() {
                stretches.push((Stretch::AtRisk(self.exposure(times)), present));
            }
        }
        Some(Box::new(CoxUnit { series: self, stretches }))
    }
}

impl UnitTerms for CoxUnit<'_> {
    fn evaluate(&self, t: &[f64], score: &mut [f64]) -> (Totals, Remainder) {
        let CoxSeries { sets, sizes, .. } = self.series;
        let (mut own, mut remainder) = (Totals::default(), Remainder::default());
        for (stretch, rows) in &self.stretches {
            let present = Present::new(sets, rows, t);
            let found = match stretch {
                Stretch::AtRisk(exposure) => exposure.evaluate(&present, t, sizes, score),
                Stretch::Failing(time) => time.evaluate(sets, &present, t, sizes, score),
            };
            own += found.0;
            remainder += found.1;
        }
        (own, remainder)
    }

    fn subtract_information(&self, t: &[f64], information: &mut Matrix) -> f64 {
        let CoxSeries { sets, sizes, .. } = self.series;
        let subtract = |(stretch, rows): &(Stretch, Vec<usize>)| {
            let (present, hessian) = (Present::new(sets, rows, t), Present::hessian(sets, rows, t));
            match stretch {
                Stretch::AtRisk(exposure) => {
                    exposure.subtract_information(&present, &hessian, t, sizes, information)
                }
                Stretch::Failing(time) => {
                    time.subtract_information(sets, &present, &hessian, t, sizes, information)
                }
            }
        };
        self.stretches.iter().map(subtract).sum()
    }
}

impl KnownCubic for Cox {
    /// There is none if the risk sets lack the digits.
    fn expand<'a>(
        &'a self,
        control: &Control,
        linear: &'a Linear,
        radius: f64,
    ) -> Result<Option<(Cubic, Box<dyn UnitSeries + 'a>)>> {
        let (design, risks) = (linear.rows(), relative_risks(self, &self.weights, linear.base()).0);
        let Some(sets) = RiskSets::new(self, design, risks) else {
            return Ok(None);
        };
        let counted = design.iter().zip(&self.weights).filter(|(_, &weight)| weight > 0.0);
        let longest = counted.map(|(x, _)| norm(x)).fold(0.0, f64::max);
        let sizes = Sizes { tilt: (longest * radius).exp(), longest, radius };
        let (cubic, exposures) = whole::expand(&sets, &sizes, control)?;
        let exposures = RangeSums::new(&exposures, Exposure::width(design.width()));
        Ok(Some((cubic, Box::new(CoxSeries { sets, sizes, exposures }))))
    }
}
