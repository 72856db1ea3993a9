//! Solves each unit's equations against a series, and accepts the answer if the remainder allows.
//!
//! See "The error budget" in docs/mathematics.md.

use super::iteration::Iteration;
use super::results::Batch;
use crate::error::Result;
use crate::estimate::contraction::Progress;
use crate::interface::{Model, Remainder, Totals};
use crate::kernel::{norm, Rows};
use crate::series::{Approximation, Budget, InformationUpdate, Orders, Purpose, Query};

/// The fraction of the tolerance that is given to the remainder.
const REMAINDER_FRACTION: f64 = 0.7;
/// A slower iteration shows that the information changes too much for the bound to hold.
const CONTRACTION: f64 = 0.1;
/// Fewer steps than this are needed unless the data are nearly separated.
const MOST_STEPS: usize = 14;
/// Times the root of the tolerance, a tolerance that leaves about the real one after the last step.
const NEAR: f64 = 4.0;
/// Where the information is followed, it is found again after a step that shrinks by less than
/// this,
const STALE: f64 = 0.04;
/// or after a move that may have taken this fraction of some row's slope.
const LONG_MOVE: f64 = 0.5;
/// There a score need be no more accurate than this fraction of the last step.
const ROUGH: f64 = 1e-3;
/// The work of exact parts is forecast from at least this many units.
const LEAST_SAMPLE: usize = 64;

/// A series, and what is asked of it.
#[derive(Clone, Copy)]
pub struct SeriesSolver<'a> {
    pub model: Model<'a>,
    pub series: &'a dyn Approximation,
    /// The totals of all the data at the estimate.
    pub full: Totals,
    pub purpose: Purpose,
    /// The number of units in all the batches.
    pub units: usize,
    /// Whether variances will be found from each unit's own information.
    pub keeps_information: bool,
}

/// A unit on its way.
struct Attempt<'a> {
    iteration: Iteration<'a>,
    query: Query<'a>,
    /// Whether its last evaluation was too rough to finish with.
    is_rough: bool,
    /// How far it has gone from where its information was found.
    travelled: f64,
}

impl<'a> SeriesSolver<'a> {
    /// The greatest remainder for a unit at its point, whose totals fall by `fall`. An error in the
    /// point changes chi-squared too, at most `slope` times as much.
    fn allowance(self, unit: &Iteration, fall: Totals, tolerance: f64, slope: f64) -> Remainder {
        let [deviance, chisq] = [fall.deviance, fall.chisq].map(|fall| {
            if self.purpose.needs_chisq() {
                unit.allowed_error(fall)
            } else {
                f64::MAX
            }
        });
        let distance = (REMAINDER_FRACTION * tolerance * norm(&unit.point)).min(chisq / slope);
        Remainder { score: distance * unit.min_eigenvalue, totals: Totals { deviance, chisq } }
    }

    /// About how much the gradient of chi-squared has changed since the estimate, for a `unit` at
    /// its point. An outlier's part of it changes in proportion.
    fn slope_change(self, unit: &Iteration) -> f64 {
        let (own, length) = (unit.result.own.chisq.abs().sqrt(), norm(&unit.point));
        let moved = (2.0 * self.model.scale.reach * length).min(1.0);
        4.0 * (own + length) + self.series.chisq_slope() * moved
    }

    /// The error in chi-squared that a remainder of length 1 in the `unit`'s score leaves.
    fn chisq_sensitivity(self, unit: &Iteration) -> f64 {
        let slope = self.series.chisq_slope();
        match self.series.corrects_chisq() {
            true => self.slope_change(unit) + 2.0 * slope * (1.0 - unit.min_eigenvalue).abs(),
            false => slope,
        }
    }

    /// Whether the remainder is within the allowance, and the iteration fast enough to trust it.
    fn is_accurate(self, Attempt { iteration, query, .. }: &Attempt) -> bool {
        let (mut remainder, slope, steps) =
            (query.remainder, self.series.chisq_slope(), iteration.steps);
        // The steps that were not taken would have changed chi-squared.
        if steps.rate > 0.0 {
            remainder.totals.chisq += slope * steps.rate * steps.last_step;
        }
        let allowed = self.allowance(
            iteration,
            query.fall,
            self.purpose.tolerance(),
            self.chisq_sensitivity(iteration),
        );
        steps.rate <= CONTRACTION && remainder.is_within(allowed)
    }

    fn evaluate(self, attempts: &mut [Attempt], orders: Orders) -> Result<Vec<f64>> {
        let points: Vec<f64> = attempts.iter().flat_map(|x| &x.iteration.point).copied().collect();
        let mut queries: Vec<&mut Query> = attempts.iter_mut().map(|x| &mut x.query).collect();
        self.series.evaluate(&mut queries, Rows::new(&points, self.model.dimension()), orders)
    }

    /// Returns those that converge, and adds the others to `left`. Each round is evaluated to the
    /// orders that `prepare` gives, and then `step` takes each unit with its score.
    fn iterate(
        self,
        mut going: Vec<Attempt<'a>>,
        left: &mut Vec<Iteration<'a>>,
        prepare: impl Fn(&mut [Attempt]) -> Orders,
        step: impl Fn(&mut Attempt, &mut [f64]) -> Result<Progress>,
    ) -> Result<Vec<Attempt<'a>>> {
        let mut converged = Vec::with_capacity(going.len());
        for _ in 0..MOST_STEPS {
            if going.is_empty() {
                break;
            }
            let orders = prepare(&mut going);
            let mut scores = self.evaluate(&mut going, orders)?;
            let next = Vec::with_capacity(going.len());
            let round = std::mem::replace(&mut going, next).into_iter();
            for (mut attempt, score) in round.zip(scores.chunks_exact_mut(self.model.dimension())) {
                match attempt
                    .query
                    .fall
                    .is_valid()
                    .then(|| step(&mut attempt, score))
                    .transpose()?
                {
                    Some(Progress::Converged) => {
                        attempt.iteration.known_rate = Some(attempt.iteration.steps.rate);
                        converged.push(attempt);
                    }
                    Some(Progress::Going) => going.push(attempt),
                    Some(Progress::Failed) | None => left.push(attempt.iteration),
                }
            }
        }
        left.extend(going.into_iter().map(|attempt| attempt.iteration));
        Ok(converged)
    }

    /// Iterates with the information held. Returns the units that may be accurate enough.
    fn with_fixed_information(
        self,
        mut likely: Vec<Attempt<'a>>,
        left: &mut Vec<Iteration<'a>>,
    ) -> Result<Vec<Attempt<'a>>> {
        likely.sort_by_key(|x| (x.query.is_doubtful, x.query.exact.len()));
        let doubtful = likely.split_off(likely.partition_point(|x| !x.query.is_doubtful));
        let iterate = |going, tolerance: f64, left: &mut Vec<_>| {
            self.iterate(
                going,
                left,
                |_| Orders::DEVIANCE,
                |x, score| Ok(x.iteration.advance(score, tolerance)),
            )
        };
        // A unit that will have a pass anyway needs only to be near.
        let near = iterate(doubtful, NEAR * self.purpose.tolerance().sqrt(), left)?;
        left.extend(near.into_iter().map(|attempt| attempt.iteration));

        let mut converged = iterate(likely, self.purpose.tolerance(), left)?;
        if !self.purpose.needs_chisq() {
            return Ok(converged);
        }
        // Unlike the deviance, chi-squared is not flat here, so it is found after the last step.
        let deviances: Vec<f64> = converged.iter().map(|x| x.query.fall.deviance).collect();
        self.evaluate(&mut converged, Orders::CHISQ)?;
        converged.iter_mut().zip(deviances).for_each(|(x, fall)| x.query.fall.deviance = fall);
        Ok(converged)
    }

    /// Allows each unit an error that suits how far it is from its estimate.
    fn allow_roughness(self, attempts: &mut [Attempt]) -> Orders {
        let roughness =
            |x: &Attempt| ROUGH * x.iteration.steps.last_step / norm(&x.iteration.point);
        // Until a good part of the units are near, the cubic will do, and none can finish.
        let far = attempts.iter().filter(|x| roughness(x) > self.purpose.tolerance()).count();
        let is_final = 3 * far < 2 * attempts.len();
        for attempt in attempts {
            let tolerance = roughness(attempt).max(self.purpose.tolerance());
            attempt.is_rough = !is_final || tolerance > self.purpose.tolerance();
            let slope = if attempt.is_rough { 0.0 } else { self.series.chisq_slope() };
            attempt.query.allowed =
                self.allowance(&attempt.iteration, attempt.query.fall, tolerance, slope);
            if attempt.is_rough {
                attempt.query.allowed.totals = Totals { deviance: f64::MAX, chisq: f64::MAX };
            }
        }
        match is_final {
            true if self.purpose.needs_chisq() => Orders::ALL,
            true => Orders::DEVIANCE,
            false => Orders::ROUGH,
        }
    }

    /// One step, before which the information is brought up to date if it has gone stale.
    fn updated_step(
        self,
        update: &dyn InformationUpdate,
        attempt: &mut Attempt,
        score: &[f64],
    ) -> Result<Progress> {
        let (Attempt { iteration, query, is_rough, travelled }, scale) =
            (&mut *attempt, self.model.scale);
        let mut step = score.to_vec();
        iteration.solve(&mut step);
        if norm(&step) > scale.noise + STALE * iteration.steps.last_step
            || update.reach(query) * *travelled > LONG_MOVE
        {
            iteration.refresh(&mut update.loss(query, &iteration.point, 0.25 * STALE)?);
            *travelled = 0.0;
            step.copy_from_slice(score);
            iteration.solve(&mut step);
        }
        // What is left after a step is that step times the rate, which updating keeps small.
        let rate = (3.0 * iteration.steps.rate).clamp(2.0 * STALE, 1.0);
        let progress =
            iteration.take(&step, if *is_rough { 0.0 } else { self.purpose.tolerance() / rate });
        *travelled += norm(&step);
        // Chi-squared moves with the last step.
        query.fall.chisq -= self.series.chisq_change(&iteration.point, &step).unwrap_or(f64::NAN);
        query.remainder.totals.chisq += self.slope_change(iteration) * norm(&step);
        if progress == Progress::Converged && (attempt.is_rough || !self.is_accurate(attempt)) {
            attempt.iteration.reconsider();
            return Ok(Progress::Going);
        }
        Ok(progress)
    }

    /// Iterates with the information followed. Returns the units that converge.
    fn with_updates(
        self,
        update: &dyn InformationUpdate,
        mut attempts: Vec<Attempt<'a>>,
        left: &mut Vec<Iteration<'a>>,
    ) -> Result<Vec<Attempt<'a>>> {
        let sample = attempts.len().max(LEAST_SAMPLE) * self.model.rows();
        attempts.iter_mut().for_each(|attempt| attempt.iteration.is_watched = true);
        let step =
            |attempt: &mut Attempt, score: &mut [f64]| self.updated_step(update, attempt, score);
        let converged = self.iterate(attempts, left, |all| self.allow_roughness(all), step)?;
        let visits: usize = converged.iter().map(|attempt| update.exact_rows(&attempt.query)).sum();
        self.model.allow_passes(self.units, visits as f64 / sample as f64)?;
        Ok(converged)
    }

    /// Finishes the units for which the remainder allows. The others come back nearer their
    /// estimates.
    pub fn solve(self, units: Vec<Iteration<'a>>, done: &mut Batch) -> Result<Vec<Iteration<'a>>> {
        let (mut attempts, mut left) = (Vec::with_capacity(units.len()), Vec::new());
        for iteration in units {
            let (fall, travelled) = (iteration.result.fall, norm(&iteration.point));
            let budget: Budget = &|own| match own {
                Some(own) => self.allowance(&iteration, own, self.purpose.tolerance(), 0.0),
                None => self.allowance(
                    &iteration,
                    fall,
                    self.purpose.tolerance(),
                    self.chisq_sensitivity(&iteration),
                ),
            };
            match self.series.query(iteration.removal.rows, &iteration.point, budget) {
                Some(query) => attempts.push(Attempt {
                    iteration,
                    query: Query { fall, ..query },
                    is_rough: false,
                    travelled,
                }),
                None => left.push(iteration),
            }
        }
        let converged = match self.series.information_update() {
            Some(update) => self.with_updates(update, attempts, &mut left)?,
            None => self.with_fixed_information(attempts, &mut left)?,
        };
        for attempt in converged {
            if !self.is_accurate(&attempt) {
                left.push(attempt.iteration);
                continue;
            }
            let Attempt { iteration, query, .. } = attempt;
            if self.keeps_information {
                let own = self.series.own_information(&query, &iteration.point);
                done.own.extend(own.map(|own| (done.units.len(), own)));
            }
            iteration.finish(query.fall, self.full, done);
        }
        Ok(left)
    }
}
