use rand::Rng;

use super::{Cox, FollowUp};
use crate::deletion::Deletion;
use crate::interface::{BoxedEquations, Information};
use crate::kernel::{Control, Matrix, Vector};
use crate::likelihood::strata::Ties;
use crate::status::Status;
use crate::tests::*;
use crate::units::Units;

/// Weighted (start, stop] rows in two strata, with tied times.
struct Cohort {
    sample: Sample,
    start: Vec<f64>,
    stop: Vec<f64>,
    strata: Vec<usize>,
    weights: Vec<f64>,
}

impl Cohort {
    fn drawn(rows: usize, seed: u64) -> Self {
        let mut rng = generator(seed);
        let x = normal_matrix(rows, 2, &mut rng);
        let mut draw = |most: u8| (0..rows).map(|_| f64::from(rng.gen_range(0..=most))).collect();
        let (events, start, spans, weights): (Vec<_>, Vec<_>, Vec<_>, Vec<_>) =
            (draw(2), draw(2), draw(4), draw(2));
        Self {
            sample: Sample::new(x, events.iter().map(|event| event.min(1.0)).collect()),
            stop: start.iter().zip(spans).map(|(start, span)| start + span + 1.0).collect(),
            start,
            strata: (0..rows).map(|row| row % 2).collect(),
            weights: weights.iter().map(|weight| 0.5 + weight).collect(),
        }
    }

    fn equations(&self, ties: Ties) -> BoxedEquations<'_> {
        let follow_up =
            FollowUp { start: Some(&self.start), stop: &self.stop, status: &self.sample.y };
        let cox = Cox::new(self.strata.clone(), &follow_up, Some(&self.weights), ties).unwrap();
        self.sample.equations(Box::new(cox))
    }

    /// The log partial likelihood, one risk set at a time.
    fn log_likelihood(&self, beta: &Vector, ties: Ties, without: &[usize]) -> f64 {
        let (eta, mut total) = (&self.sample.x * beta, 0.0);
        for (stratum, time) in (0..2).flat_map(|s| (1..=7).map(move |time| (s, f64::from(time)))) {
            let at_risk: Vec<usize> = (0..eta.len())
                .filter(|row| self.strata[*row] == stratum && !without.contains(row))
                .filter(|&row| self.start[row] < time && time <= self.stop[row])
                .collect();
            let fails = |row: &usize| self.stop[*row] == time && self.sample.y[*row] == 1.0;
            let failing: Vec<usize> = at_risk.iter().copied().filter(fails).collect();
            let sum = |rows: &[usize], of: &dyn Fn(usize) -> f64| -> f64 {
                rows.iter().map(|&row| self.weights[row] * of(row)).sum()
            };
            let (count, risk) = (failing.len() as f64, |row: usize| eta[row].exp());
            total += sum(&failing, &|row| eta[row]);
            for k in 0..failing.len() {
                let gone = if matches!(ties, Ties::Efron) { k as f64 / count } else { 0.0 };
                let remaining = sum(&at_risk, &risk) - gone * sum(&failing, &risk);
                total -= sum(&failing, &|_| 1.0) / count * remaining.ln();
            }
        }
        total
    }
}

#[test]
fn estimates_and_deletions_maximize_the_partial_likelihood() {
    let control = Control::default();
    for (seed, ties) in [(1, Ties::Efron), (2, Ties::Breslow)] {
        let cohort = Cohort::drawn(30, seed);
        let refit = |without: &[usize]| maximum_of(|b| cohort.log_likelihood(b, ties, without), 2);
        let (fit, full) = (estimate(cohort.equations(ties), &control), refit(&[]));
        assert_close(fit.moved(), &full, 1e-7);
        let deviance = -2.0 * cohort.log_likelihood(&full, ties, &[]);
        assert!((fit.health().deviance - deviance).abs() < 1e-9);
        let people = Units::from_labels(&(0..30).map(|row| row / 3).collect::<Vec<_>>());
        let deleted = delete_exactly(&fit, 1e-8, &people);
        for person in 0..people.count() {
            assert_close(&deleted.change(person), &(&full - refit(people.rows(&person))), 1e-7);
        }
    }
}

#[test]
fn a_group_that_loses_its_only_event_drops_out_of_the_risk_sets() {
    let (control, mut cohort) = (Control::default(), Cohort::drawn(40, 3));
    let group = [0, 2, 4, 6, 8];
    group.iter().for_each(|&row| cohort.sample.y[row] = f64::from(row == 0));
    let indicator = Matrix::from_fn(40, 1, |row, _| f64::from(group.contains(&row)));
    cohort.sample.x.set_column(1, &indicator.column(0));
    let fit = estimate(cohort.equations(Ties::Efron), &control);
    let deleted = delete_exactly(&fit, 1e-8, &Units::Rows(40));
    let without_group =
        |b: &Vector| cohort.log_likelihood(&b.clone().insert_row(1, 0.0), Ties::Efron, &group);
    assert_eq!(deleted.statuses[0], Status::NoFiniteEstimate);
    assert!(deleted.change(0)[1].is_nan());
    assert!((fit.moved()[0] - deleted.change(0)[0] - maximum_of(without_group, 1)[0]).abs() < 1e-7);
}

#[test]
fn one_step_sees_that_a_group_takes_its_own_coefficient_along() {
    let (control, mut cohort) = (Control::default(), Cohort::drawn(60, 4));
    cohort.sample.x.set_column(1, &Vector::from_fn(60, |row, _| f64::from(row < 20)));
    let fit = estimate(cohort.equations(Ties::Efron), &control);
    let units = Units::from_groups([(0..20).collect(), (20..60).collect()]);
    let deleted = delete(Deletion::OneStep(&fit, Information::Expected), &units);
    assert_eq!(deleted.statuses, [Status::NotIdentified; 2]);
    assert!(deleted.change(0)[0].is_finite() && deleted.change(0)[1].is_nan());
}
