//! Cox's partial likelihood, with strata, weights, ties and (start, stop] rows.

mod block_means;
mod contributions;
mod hazard;
mod moments;
mod order;
mod scores;
mod separation;
mod series;
mod spillover;
mod sweep;
mod timeline;

#[cfg(test)]
mod tests;

use std::sync::OnceLock;

use rand_pcg::Pcg64;

use self::contributions::CoxContributions;
use self::hazard::Hazard;
use self::order::Order;
use self::scores::CoxScores;
use self::timeline::Timeline;
use super::strata::Ties;
use crate::error::{
    check_filled, check_finite, check_indices, check_length, check_values, Error, Result,
};
use crate::interface::{
    slopes_at, BatchEvaluation, BoxedLikelihood, Contributions, Information, KnownCubic,
    Likelihood, Part, Prediction, Removal, Scores, Separable, Spillover, Structure, Totals,
    WhitenedJacobian,
};
use crate::kernel::{distinct, Control, Matrix, Rows};
use crate::predictor::Tangent;

const MANY_ROWS: &str = "a person in a Cox model has a row in every risk set that they belong \
    to, and so no single row of the hat matrix";
const NO_DISTRIBUTION: &str = "a Cox model says nothing of the baseline hazard or of censoring, \
    so it has no distribution to draw new data from";
const EXACT_TIES: &str = "the exact treatment of tied event times is not supported in Cox models; \
    refit with Efron's or Breslow's";

/// The follow-up of each row.
pub struct FollowUp<'a> {
    /// When the row joins the risk set, if not from the beginning.
    pub start: Option<&'a [f64]>,
    /// When it leaves.
    pub stop: &'a [f64],
    /// 1 if it leaves by an event, otherwise 0.
    pub status: &'a [f64],
}

/// Rows at risk over time. The predictor is the log hazard ratio.
#[derive(Clone)]
pub struct Cox {
    timeline: Timeline,
    event: Vec<bool>,
    events: Vec<usize>,
    /// 0 for a row that is in no risk set.
    weights: Vec<f64>,
    ties: Ties,
    /// Subtracted from the responses, to turn them into fitted values.
    response_shift: Option<Vec<f64>>,
    /// Only sweeps need this.
    order: OnceLock<Order>,
}

impl Cox {
    /// `labels` gives each row's stratum.
    pub fn new(
        labels: Vec<usize>,
        follow_up: &FollowUp,
        weights: Option<&[f64]>,
        ties: Ties,
    ) -> Result<Self> {
        let FollowUp { start, stop, status } = *follow_up;
        let n = status.len();
        check_filled("the response", n)?;
        check_values("the event indicator", status, n, |y| y == 0.0 || y == 1.0)?;
        check_finite("the times", stop, n)?;
        check_length("the strata", labels.len(), n)?;
        check_indices("the strata", &labels, n)?;
        if let Some(start) = start {
            check_length("the start times", start.len(), n)?;
            if let Some(index) = (0..n).find(|&row| start[row].is_nan() || start[row] >= stop[row])
            {
                return Err(Error::Value { what: "the start times", index });
            }
        }
        let weights = weights.map_or_else(|| vec![1.0; n], <[f64]>::to_vec);
        check_values("the weights", &weights, n, |weight| weight >= 0.0)?;
        let event: Vec<bool> =
            status.iter().zip(&weights).map(|(&y, &weight)| y == 1.0 && weight > 0.0).collect();
        let timeline = Timeline::new(&labels, start, stop, &event);
        let cox = Self::on_timeline(timeline, event, weights, ties);
        if ties == Ties::Exact && cox.events.len() > cox.timeline.times() {
            return Err(Error::Undefined(EXACT_TIES));
        }
        Ok(cox)
    }

    fn on_timeline(
        timeline: Timeline,
        event: Vec<bool>,
        mut weights: Vec<f64>,
        ties: Ties,
    ) -> Self {
        let never_at_risk =
            weights.iter_mut().zip(&timeline.spans).filter(|(_, span)| span.is_empty());
        never_at_risk.for_each(|(weight, _)| *weight = 0.0);
        let events = (0..event.len()).filter(|&row| event[row]).collect();
        Self {
            timeline,
            event,
            events,
            weights,
            ties,
            response_shift: None,
            order: OnceLock::new(),
        }
    }

    #[inline(always)]
    fn order(&self) -> &Order {
        self.order.get_or_init(|| Order::new(self))
    }

    /// The model of some `rows`, in new `strata`.
    fn restricted(&self, rows: &[usize], strata: &[usize]) -> Self {
        let spans = rows.iter().map(|&row| &self.timeline.spans[row]);
        let (start, stop): (Vec<f64>, Vec<f64>) =
            spans.map(|span| (span.start as f64, span.end as f64)).unzip();
        let (event, weights): (Vec<bool>, _) =
            rows.iter().map(|&row| (self.event[row], self.weights[row])).unzip();
        Self::on_timeline(
            Timeline::new(strata, Some(&start), &stop, &event),
            event,
            weights,
            self.ties,
        )
    }
}

impl Likelihood for Cox {
    fn rows(&self) -> usize {
        self.event.len()
    }

    fn structure(&self) -> Structure {
        Structure { canonical: true, ..Structure::of_rows(self.rows()) }
    }

    fn counts(&self, row: usize) -> bool {
        self.weights[row] > 0.0
    }

    fn baseline_groups(&self) -> Option<&[usize]> {
        Some(&self.timeline.labels)
    }

    fn evaluate(&self, _: usize, values: &mut [f64], removal: Removal) -> Result<Totals> {
        let hazard = Hazard::new(self, values, removal);
        let mut totals = hazard.totals();
        for (row, value) in values.iter_mut().enumerate() {
            let response_shift =
                self.response_shift.as_ref().map_or(0.0, |response_shift| response_shift[row]);
            totals.deviance +=
                if response_shift == 0.0 { 0.0 } else { 2.0 * response_shift * *value };
            *value = hazard.slope(row) - response_shift;
        }
        Ok(totals)
    }

    fn information(
        &self,
        control: &Control,
        at: Tangent,
        removal: Removal,
        _: Information,
    ) -> Result<Matrix> {
        let hazard = Hazard::new(self, at.eta, removal);
        let means = hazard.means(at.gradient);
        let step_weight = |step: usize| hazard.steps[step].hazard * hazard.steps[step].risk;
        Ok(at.gradient.parallel_gram(control, |row| hazard.expected[row])?
            - Rows::new(&means, at.gradient.width()).parallel_gram(control, step_weight)?)
    }

    fn contributions<'s>(&'s self, at: Tangent<'s>) -> Result<Box<dyn Contributions + 's>> {
        Ok(Box::new(CoxContributions::new(
            Hazard::new(self, at.eta, Removal::default()),
            at.gradient,
        )))
    }

    fn jacobian<'s>(&'s self, _: Tangent<'s>) -> Result<Box<dyn WhitenedJacobian + 's>> {
        Err(Error::Undefined(MANY_ROWS))
    }

    fn scores<'s>(&'s self, at: Tangent<'s>, removal: Removal<'s>) -> Result<Box<dyn Scores + 's>> {
        Ok(Box::new(CoxScores::new(Hazard::new(self, at.eta, removal), at.gradient)))
    }

    fn spillover(&self) -> Option<&dyn Spillover> {
        Some(self)
    }

    /// The deviance is that of all the data less that of the rest.
    fn predict(&self, eta: &dyn Fn(usize) -> f64, rows: &[usize]) -> Result<Vec<Prediction>> {
        let eta: Vec<f64> = (0..self.rows()).map(eta).collect();
        let rest = Hazard::new(self, &eta, Removal::of(rows));
        let added = Hazard::new(self, &eta, Removal::default()).deviance - rest.deviance;
        let predict = |(&row, expected)| {
            Prediction::of_event(self.event[row], expected, added / rows.len() as f64)
        };
        Ok(rows.iter().zip(rest.expected_of_absent(&eta, rows)).map(predict).collect())
    }

    fn batch_evaluation(&self) -> Option<&dyn BatchEvaluation> {
        self.response_shift.is_none().then_some(self)
    }

    /// The periods in which the rows are at risk.
    fn part(&self, rows: &[usize], most: usize) -> Option<Part<'_>> {
        let line = &self.timeline;
        let periods = distinct(rows.iter().map(|&row| line.labels[row]));
        let times = periods.iter().flat_map(|&period| line.periods[period].clone());
        let size: usize = periods
            .iter()
            .map(|&period| self.order().count_exits(line.periods[period].clone()))
            .sum();
        if size > most || self.response_shift.is_some() {
            return None;
        }
        let rows = distinct(times.flat_map(|time| self.order().exits(time)).copied());
        let likelihood = Box::new(self.restricted(&rows, &vec![0; rows.len()]));
        Some(Part { rows, likelihood })
    }

    fn without(&self, rows: &[usize]) -> Result<Option<BoxedLikelihood<'_>>> {
        let mut rest = self.clone();
        rows.iter().for_each(|&row| (rest.event[row], rest.weights[row]) = (false, 0.0));
        let all: Vec<usize> = (0..self.rows()).collect();
        Ok(Some(Box::new(rest.restricted(&all, &self.timeline.labels))))
    }

    fn reweighted(&self, factors: &[f64]) -> Option<BoxedLikelihood<'_>> {
        let weights = self.weights.iter().zip(factors).map(|(weight, factor)| weight * factor);
        let reweighted = || Box::new(Self { weights: weights.collect(), ..self.clone() }) as _;
        self.response_shift.is_none().then(reweighted)
    }

    fn cubic(&self) -> Option<&dyn KnownCubic> {
        self.response_shift.is_none().then_some(self)
    }

    fn separable(&self) -> Option<&dyn Separable> {
        Some(self)
    }

    fn expectation(&self, eta: &[f64]) -> Result<Option<BoxedLikelihood<'_>>> {
        let response_shift = Some(slopes_at(self, eta, Removal::default())?);
        Ok(Some(Box::new(Self { response_shift, ..self.clone() })))
    }

    fn simulate(&self, _: &[f64], _: f64, _: &mut Pcg64) -> Result<BoxedLikelihood<'_>> {
        Err(Error::Undefined(NO_DISTRIBUTION))
    }
}
