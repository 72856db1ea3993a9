use rand::Rng;

use super::{Cox, FollowUp};
use crate::deletion::Deletion;
use crate::equations::regression::Regression;
use crate::interface::{
    BoxedEquations, Equations, Information, Likelihood, Projection, Removal, Share, Spillover,
};
use crate::kernel::{dot, norm, Control, Matrix, Rows, Vector};
use crate::likelihood::strata::Ties;
use crate::predictor::{Coded, Column, Tangent};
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

    fn cox(&self, ties: Ties) -> Cox {
        let follow_up =
            FollowUp { start: Some(&self.start), stop: &self.stop, status: &self.sample.y };
        Cox::new(self.strata.clone(), &follow_up, Some(&self.weights), ties).unwrap()
    }

    fn equations(&self, ties: Ties) -> BoxedEquations<'_> {
        self.sample.equations(Box::new(self.cox(ties)))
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

#[test]
fn a_spill_is_the_change_in_the_other_rows_scores_within_its_bounds() {
    let rows = 240;
    for (seed, ties, is_tied) in
        [(1, Ties::Efron, true), (2, Ties::Breslow, true), (3, Ties::Efron, false)]
    {
        let mut cohort = Cohort::drawn(rows, seed);
        if !is_tied {
            cohort.stop.iter_mut().enumerate().for_each(|(row, stop)| *stop += row as f64 / 1e3);
        }
        let (cox, x) = (cohort.cox(ties), &cohort.sample.x);
        let (values, eta) = (&x.as_slice()[..rows], x.column(1) * 0.5);
        let at = Tangent { eta: eta.as_slice(), gradient: Rows::new(values, 1) };
        let scores_without = |gone: &[usize]| {
            let (scores, mut all) = (cox.scores(at, Removal::of(gone)).unwrap(), vec![0.0; rows]);
            all.chunks_mut(1).enumerate().for_each(|(row, out)| scores.add(&[row], out).unwrap());
            all
        };
        let (before, size) = (scores_without(&[]), x.column(0).amax());
        let projection = |row: usize| Projection {
            value: values[row],
            size: values[row].abs(),
            pull: before[row],
            mass: 1.0,
        };
        let (shares, spills) = (cox.shares(at.eta), cox.spills(at.eta, &projection));
        let (mut errors, mut crosses) = (Vec::new(), Vec::new());
        for gone in
            (0..rows).map(|row| vec![row]).chain((0..rows - 2).map(|row| vec![row, row + 2]))
        {
            let after = scores_without(&gone);
            let change =
                |row: usize| if gone.contains(&row) { 0.0 } else { after[row] - before[row] };
            let changes: Vec<f64> = (0..rows).map(change).collect();
            let bounds =
                cox.remainder(gone.iter().fold(Share::default(), |sum, &k| sum + shares[k]), 0.0);
            let total =
                |part: &dyn Fn(usize) -> f64| gone.iter().map(|&row| part(row)).sum::<f64>();
            let (cross, pull) = (dot(&changes, &before), total(&|row| before[row].abs()));
            let allowed = bounds.growth * total(&|row| spills[row].absolute)
                + (1.0 + bounds.growth) * gone.len() as f64 * total(&|row| spills[row].error)
                + pull * bounds.mutual * size;
            let error = cross - total(&|row| spills[row].cross);
            assert!(
                error.abs() <= allowed + 1e-12 || allowed.is_nan(),
                "{gone:?}: {error}, {allowed}"
            );
            assert!(
                norm(&changes) <= (1.0 + bounds.growth) * total(&|row| spills[row].norm) + 1e-12
            );
            if bounds.growth < 0.1 {
                errors.push(error);
                crosses.push(cross);
            }
        }
        assert!(
            errors.len() > 20 && norm(&errors) < 0.3 * norm(&crosses),
            "{}",
            norm(&errors) / norm(&crosses)
        );
    }
}

#[test]
fn a_sweep_of_a_sparse_design_gives_what_each_point_gives_alone() {
    let (rows, count, control) = (400, 20, Control::default());
    let levels: Vec<i32> = (0..rows as i32).map(|row| row / 2 % (count + 1) + 1).collect();
    let indicators = Matrix::identity(count as usize + 1, count as usize);
    for (seed, ties) in [(1, Ties::Efron), (2, Ties::Breslow)] {
        let (cohort, mut rng) = (Cohort::drawn(rows, seed), generator(seed));
        let mut columns = cohort.sample.columns();
        let coded = |values| Column::Coded(Coded { levels: &levels, values, times: None });
        columns.extend(indicators.as_slice().chunks(indicators.nrows()).map(coded));
        let cox = Box::new(cohort.cox(ties));
        let mut equations = Regression::of_design(&cohort.sample.base, &columns, cox).unwrap();
        let p = columns.len();
        let shift = normal_matrix(p, 1, &mut rng).column(0) * 0.3;
        equations.rebase(&control, &shift, &(normal_matrix(p, p, &mut rng) * 0.1)).unwrap();
        let narrow = cohort.equations(ties).properties().shared_pass.unwrap();
        assert!(equations.properties().shared_pass.unwrap() < narrow * 1.1);
        let (points, gone) = (normal_matrix(p, 20, &mut rng) * 0.2, (0..21).collect::<Vec<_>>());
        let points = Rows::new(points.as_slice(), p);
        let removals: Vec<Removal> = gone.windows(2).map(Removal::of).collect();
        for (k, found) in
            equations.evaluate(&control, points, &removals).unwrap().iter().enumerate()
        {
            let alone =
                &equations.evaluate(&control, points.part(k..k + 1), &removals[k..=k]).unwrap()[0];
            assert_close(&found.score, &alone.score, 1e-11);
            let gap = found.totals - alone.totals;
            assert!(gap.deviance.abs() < 1e-9 && gap.chisq.abs() < 1e-11 * alone.totals.chisq);
        }
    }
}
