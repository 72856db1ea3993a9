//! Every small set is deleted. Each line is then drawn where the worst set of a size just reaches
//! it, so that a bound which is too high by any amount passes that size.

use std::fmt::Debug;

use rand::Rng;
use rand_pcg::Pcg64;
use rayon::prelude::*;

use super::problems::{Model, Problem};
use crate::deletion::nested::Nested;
use crate::deletion::with_deleter;
use crate::error::Result;
use crate::fit::targets::Targets;
use crate::kernel::{Matrix, Work};
use crate::search::reversal::bound::nested::{nested_bound, NestedTest};
use crate::search::reversal::bound::prover::Prover;
use crate::search::reversal::exhaustive::Candidates;
use crate::search::reversal::first_order::FirstOrder;
use crate::search::reversal::goal::{Change, Goal, Outcome, Verdict};
use crate::search::reversal::{CriticalValues, Factors, Hypothesis, LinearTarget};
use crate::status::Status;
use crate::table::Table;
use crate::tests::{generator, plain_variance};
use crate::units::Units;

/// Sizes are exhausted while they have no more sets than this.
const MOST_SETS: f64 = 1500.0;

/// The problems with an estimate; their goals with a bound and an optimum over 1; and of those, the
/// ones whose bound is over 1, and is the optimum.
#[derive(Debug, Default, Clone, Copy)]
struct Tally {
    problems: usize,
    goals: usize,
    useful: usize,
    exact: usize,
}

/// The estimate, with this `sign`, at which the worst of some `outcomes` just reaches the line on
/// this `side`. They are changes from an estimate of 0.
fn just_reached(outcomes: &[(usize, Outcome)], sign: f64, side: f64, is_gain: bool) -> f64 {
    let line = |x: &Outcome| if side == 0.0 { 0.0 } else { side * x.critical * x.std_error };
    let each = outcomes.iter().map(|(_, x)| x).filter(|x| x.status == Status::Ok);
    sign * match is_gain {
        true => each.map(|x| line(x) - sign * x.estimate).fold(f64::INFINITY, f64::min),
        false => each.map(|x| -sign * x.estimate - line(x)).fold(0.0, f64::max),
    }
}

/// Every small set of one problem, smallest first, and what has come of its goals.
struct Trial<'a> {
    prover: Prover<'a>,
    sets: &'a [Vec<usize>],
    most: usize,
    name: String,
    tally: Tally,
}

impl Trial<'_> {
    fn count(&mut self, bound: Option<usize>, optimum: usize, goal: impl Debug) {
        let Some(bound) = bound else { return };
        assert!(bound <= optimum, "{}: {bound} is over {optimum} for {goal:?}", self.name);
        self.tally.goals += usize::from(optimum > 1);
        self.tally.useful += usize::from(bound > 1);
        self.tally.exact += usize::from(bound > 1 && bound == optimum);
    }

    fn try_nested_tests(&mut self, by_score: bool, rng: &mut Pcg64) -> Result<()> {
        let (Prover { hypothesis, target, .. }, sets) = (self.prover, self.sets);
        let Hypothesis { deleter, units, .. } = hypothesis;
        let contrasts = &Matrix::from_column_slice(target.weights.len(), 1, target.weights);
        let (values, variance) = (&[rng.gen_range(-0.3..0.3)], &plain_variance(None));
        let (mut cells, mut codes) = (vec![0.0; 3 * sets.len()], vec![0; sets.len()]);
        let table = Table::new(cells.chunks_mut(sets.len()).collect(), &mut codes, f64::NAN)?;
        let rows = &Units::from_groups(sets.iter().map(|set| units.union(set)));
        let nested = Nested { contrasts, values, by_score, variance, tolerance: 1e-9 };
        let full = nested.leave_out(deleter, rows, &table)?.1[0];
        drop(table);
        for side in [-1.0, 1.0, -1.0, 1.0] {
            let size = rng.gen_range(1..=self.most);
            let within = &cells[..sets.partition_point(|set| set.len() <= size)];
            let line = side * within.iter().map(|x| side * x).fold(side * full, f64::max);
            let Some(worst) = within.iter().position(|&statistic| statistic == line) else {
                continue;
            };
            // Exact deletion has a score statistic only as accurately as it has a variance.
            let critical = [-2e-4, 2e-4].map(|margin| line * (1.0 + margin * f64::from(by_score)));
            let test = NestedTest { contrasts, values, by_score, critical };
            let bound = nested_bound(deleter.fit(), units, test, self.most + 2, Work(1e9))?;
            self.count(bound, sets[worst].len(), (by_score, line));
        }
        Ok(())
    }

    fn try_goals(&mut self, rng: &mut Pcg64) -> Result<()> {
        let (prover, hypothesis, sets, most) =
            (self.prover, self.prover.hypothesis, self.sets, self.most);
        let full = hypothesis.outcomes(true, &[Vec::new()], 1e-10)?[0];
        let outcomes = hypothesis.outcomes(true, sets, 1e-8)?;
        let outcomes: Vec<(usize, Outcome)> = sets.iter().map(Vec::len).zip(outcomes).collect();
        let (sign, test, opposite) = (Change::Sign, Change::Significance, Change::Opposite);
        let lines = [(sign, 0.0), (test, -1.0), (test, 1.0), (opposite, 1.0)];
        for (change, side) in lines.into_iter().cycle().take(12) {
            let (size, sign) = (rng.gen_range(1..=most), [-1.0, 1.0][rng.gen_range(0..2)]);
            let within = &outcomes[..outcomes.partition_point(|(own, _)| *own <= size)];
            let estimate = just_reached(within, sign, side, change == test && side > 0.0);
            let shifted = |x: Outcome| Outcome { estimate: x.estimate + estimate, ..x };
            let goal = Goal::new(change, shifted(full), hypothesis.margins());
            if !(estimate.is_normal() && full.critical * full.std_error > 0.0) {
                continue;
            }
            let is_open = |outcome: Outcome| match goal.verdict(shifted(outcome)) {
                Verdict::Skipped(reason) => reason.leaves_doubt(),
                verdict => verdict == Verdict::Reversed,
            };
            let Some(&(optimum, worst)) = outcomes.iter().find(|(_, x)| is_open(*x)) else {
                continue;
            };
            let mut confirm = |set: &[usize]| {
                let outcome = hypothesis.outcomes(true, &[set.to_vec()], 1e-10)?[0];
                Ok((goal.verdict(shifted(outcome)), Work(1e5)))
            };
            self.count(prover.lower_bound(goal, most + 2, &mut confirm)?, optimum, (goal, worst));
        }
        Ok(())
    }
}

fn try_every_set(prover: Prover, problem: &Problem, rng: &mut Pcg64, seed: u64) -> Result<Tally> {
    let eligible = prover.hypothesis.fit().counted_units(&problem.units);
    let candidates = Candidates::new(&eligible, problem.kinds.as_deref());
    let sizes = (1..eligible.len().min(25)).take_while(|&k| candidates.count(k) <= MOST_SETS);
    let sets: &Vec<Vec<usize>> = &sizes.flat_map(|size| candidates.of_size(size)).collect();
    let Some(most) = sets.last().map(Vec::len) else { return Ok(Tally::default()) };
    let (name, tally) =
        (format!("{:?} {seed}", problem.model), Tally { problems: 1, ..Tally::default() });
    let mut trial = Trial { prover, sets, most, name, tally };
    trial.try_goals(rng)?;
    if matches!(problem.model, Model::Logistic | Model::Poisson | Model::Matched | Model::Table) {
        trial.try_nested_tests(problem.model == Model::Table && rng.gen(), rng)?;
    }
    Ok(trial.tally)
}

fn try_problem(model: Model, seed: u64) -> Tally {
    let rng = &mut generator(seed);
    let problem = &Problem::new(model, rng);
    let (variance, units, level) =
        (&problem.variance(rng), &problem.units, rng.gen_range(0.2..2.6));
    let df: Vec<f64> = [f64::INFINITY].into_iter().chain((1..400).rev().map(f64::from)).collect();
    let values: Vec<f64> = df.iter().map(|df| level * (1.0 + 3.0 / df)).collect();
    let critical = CriticalValues { df: &df, values: &values };
    let levels: Vec<Units> = problem.factors.iter().map(|x| Units::from_labels(x)).collect();
    let weights: Vec<f64> =
        (0..problem.columns.len()).map(|k| f64::from(k == problem.term())).collect();
    let factors = Factors { levels: &levels, weights: Some(&problem.weights) };
    let target = LinearTarget { weights: &weights, factors };
    let tally = problem.with_fit(|fit| {
        let targets = &Targets::of_terms(fit, &[problem.term()])?;
        if targets.statuses()[0] != Status::Ok || fit.health().maximum != Status::Ok {
            return Ok(Tally::default());
        }
        with_deleter(fit, |deleter| {
            let hypothesis =
                Hypothesis { deleter, units, targets, estimate: 0.0, variance, critical };
            let tangent = FirstOrder::if_plain(hypothesis, Some(&weights))?;
            let prover =
                Prover { hypothesis, target, tangent: tangent.as_ref(), allowed: Work(1e9) };
            try_every_set(prover, problem, rng, seed)
        })
    });
    tally.unwrap_or_default()
}

fn try_each_model(count: u64) {
    use Model::{Absorbed, Instrumented, Linear, Logistic, Matched, Poisson};
    for model in [Linear, Absorbed, Instrumented, Logistic, Poisson, Matched, Model::Table] {
        let all: Vec<Tally> = (0..count).into_par_iter().map(|x| try_problem(model, x)).collect();
        let sum = |field: fn(&Tally) -> usize| all.iter().map(field).sum::<usize>();
        let [problems, goals] = [sum(|x| x.problems), sum(|x| x.goals)];
        let [useful, exact] = [sum(|x| x.useful), sum(|x| x.exact)];
        println!("| {model:?} | {problems} | {goals} | {useful} | {exact} |");
        assert!(
            3 * problems > 2 * count as usize && 20 * useful > goals,
            "{model:?} proves little"
        );
    }
}

#[test]
fn no_bound_passes_the_optimum() {
    try_each_model(24);
}

#[test]
#[ignore = "it takes minutes; docs/accuracy.md has its table"]
fn no_bound_passes_the_optimum_in_many_problems() {
    try_each_model(2000);
}
