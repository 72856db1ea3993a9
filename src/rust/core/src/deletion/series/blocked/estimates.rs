//! Exact deletion against a polynomial for each block.

use super::polynomials::{BlockSeries, Table, TOGETHER};
use super::removal_in;
use crate::deletion::iteration::{Iteration, Progress};
use crate::deletion::results::Batch;
use crate::deletion::series::{allowance, is_accurate, with_unfinished, Solver};
use crate::error::Result;
use crate::kernel::products::{dot, norm, Rows};
use crate::model::contribution::Contribution;
use crate::model::cubic::Remainder;
use crate::model::taylor::CHISQ_ORDER;
use crate::model::{Information, Totals};

/// A step that shrinks by less than this has its information brought up to date.
const STALE: f64 = 0.04;
/// So does one that may have taken this fraction of some row's slope.
const LONG_MOVE: f64 = 0.5;
/// A score need be no more accurate than this fraction of the last step.
const ROUGH: f64 = 1e-3;
/// Newton's method takes fewer steps than this unless the data are nearly separated.
const MOST_STEPS: usize = 14;

/// A unit, and how it treats the blocks.
struct Unit<'u> {
    iteration: Iteration<'u>,
    touched: Vec<(usize, Vec<usize>)>,
    /// Those that it evaluates exactly, sorted.
    exact: Vec<usize>,
    fall: Totals,
    remainder: Remainder,
    /// Whether those are too rough to finish with.
    is_rough: bool,
    /// How far it has gone from where its information was found.
    travelled: f64,
}

impl BlockSeries<'_> {
    /// Brings a unit's information up to date in the blocks that it moves most.
    fn refresh(&self, table: &Table, column: usize, unit: &mut Unit) -> Result<()> {
        let mut moved: Vec<usize> = unit
            .touched
            .iter()
            .map(|(block, _)| *block)
            .chain(unit.exact.iter().copied())
            .collect();
        moved.sort_unstable();
        moved.dedup();
        let mut loss = Contribution::default();
        loss.reset(self.whitened.model.dimension());
        for number in moved {
            let s = self.whitened.point_in(number, Rows::new(&table.points, table.columns), column);
            let removal = removal_in(&unit.touched, number);
            let now =
                self.whitened.blocks[number].information(&s, removal, Information::Observed)?;
            let lost = &self.expanded[number].observed - now;
            if !removal.rows.is_empty() || lost.norm() > 0.25 * STALE {
                self.whitened.add_loss(number, lost, &mut loss);
            }
        }
        unit.iteration.refresh(&mut loss);
        Ok(())
    }

    /// Gives each unit its fall and its remainder, and returns the table with the remaining scores.
    fn evaluate(&self, units: &mut [Unit], tolerance: f64) -> Result<(Table, Vec<f64>)> {
        self.whitened.model.control.check()?;
        let roughness =
            |unit: &Unit| ROUGH * unit.iteration.last_step() / norm(&unit.iteration.point);
        // Until a good part of the units are near, the cubic will do, and none can finish.
        let far = units.iter().filter(|unit| roughness(unit) > tolerance).count();
        let is_final = 3 * far < 2 * units.len();
        let orders = if is_final { [4, CHISQ_ORDER] } else { [3, 0] };
        let mut table = self.tabulate(units.iter().map(|unit| &unit.iteration.point[..]), orders);
        for (column, unit) in units.iter_mut().enumerate() {
            let rough = roughness(unit);
            unit.is_rough = !is_final || rough > tolerance;
            let slope = if unit.is_rough { 0.0 } else { self.chisq_slope };
            let mut allowed = allowance(&unit.iteration, unit.fall, tolerance.max(rough), slope);
            if unit.is_rough {
                allowed.totals = Totals { deviance: f64::MAX, chisq: f64::MAX };
            }
            unit.remainder = self.choose_exact(&table, column, allowed, &mut unit.exact);
            unit.fall = self.correct(&mut table, column, &unit.exact, &unit.touched)?;
        }
        let scores = self.whitened.gather(Rows::new(&table.scores, table.columns));
        Ok((table, scores))
    }

    fn step(
        &self,
        table: &Table,
        column: usize,
        unit: &mut Unit,
        score: &[f64],
        tolerance: f64,
    ) -> Result<Progress> {
        let (mut step, noise) = (score.to_vec(), self.whitened.model.scale.noise);
        unit.iteration.solve(&mut step);
        let reach = unit.exact.iter().map(|&block| self.expanded[block].reach).fold(0.0, f64::max);
        if norm(&step) > noise + STALE * unit.iteration.last_step()
            || reach * unit.travelled > LONG_MOVE
        {
            self.refresh(table, column, unit)?;
            unit.travelled = 0.0;
            step.copy_from_slice(score);
            unit.iteration.solve(&mut step);
        }
        // What is left after a step is that step times the rate, which refreshing keeps small.
        let rate = (3.0 * unit.iteration.contraction).clamp(2.0 * STALE, 1.0);
        let progress =
            unit.iteration.take(&step, if unit.is_rough { 0.0 } else { tolerance / rate });
        unit.travelled += norm(&step);
        // Unlike the deviance, chi-squared is not flat here, so the last step counts. Its gradient
        // has changed since the estimate, by about `change`. An outlier's part of it
        // changes in proportion.
        unit.fall.chisq -= dot(&self.chisq_gradient, &step);
        let (own, length) =
            (unit.iteration.result.own.chisq.abs().sqrt(), norm(&unit.iteration.point));
        let moved = (2.0 * self.whitened.model.scale.reach * length).min(1.0);
        let change = 4.0 * (own + length) + self.chisq_slope * moved;
        unit.remainder.totals.chisq += change * norm(&step);
        let allowed = allowance(&unit.iteration, unit.fall, tolerance, self.chisq_slope);
        let remainder = with_unfinished(unit.remainder, &unit.iteration, self.chisq_slope);
        if progress == Progress::Converged
            && (unit.is_rough || !is_accurate(&unit.iteration, remainder, allowed))
        {
            unit.iteration.reconsider();
            return Ok(Progress::Going);
        }
        Ok(progress)
    }
}

impl Solver for BlockSeries<'_> {
    fn solve<'u>(
        &self,
        units: Vec<Iteration<'u>>,
        full: Totals,
        tolerance: f64,
        done: &mut Batch,
    ) -> Result<Vec<Iteration<'u>>> {
        let (model, count) = (self.whitened.model, units.len());
        let begin = |iteration: Iteration<'u>| Unit {
            touched: self.whitened.touched_by(iteration.removal.rows),
            exact: Vec::new(),
            fall: iteration.result.fall,
            remainder: Remainder::default(),
            is_rough: true,
            travelled: norm(&iteration.point),
            iteration,
        };
        let mut going: Vec<Unit> = units.into_iter().map(begin).collect();
        going.iter_mut().for_each(|unit| unit.iteration.is_watched = true);
        let (mut left, mut visits) = (Vec::new(), 0);
        for _ in 0..MOST_STEPS {
            let mut outcomes = Vec::with_capacity(going.len());
            for some in going.chunks_mut(TOGETHER) {
                let (table, scores) = self.evaluate(some, tolerance)?;
                for (column, (unit, score)) in
                    some.iter_mut().zip(scores.chunks_exact(model.dimension())).enumerate()
                {
                    outcomes.push(match unit.fall.is_valid() {
                        true => self.step(&table, column, unit, score, tolerance)?,
                        false => Progress::Failed,
                    });
                }
            }
            for (unit, progress) in std::mem::take(&mut going).into_iter().zip(outcomes) {
                match progress {
                    Progress::Going => going.push(unit),
                    Progress::Failed => left.push(unit.iteration),
                    Progress::Converged => {
                        visits += unit
                            .exact
                            .iter()
                            .map(|&block| self.whitened.blocks[block].rows.len())
                            .sum::<usize>();
                        unit.iteration.finish(unit.fall, full, done);
                    }
                }
            }
        }
        model.allow_passes(
            self.units,
            visits as f64 / (count.max(TOGETHER) * model.rows()) as f64,
        )?;
        left.extend(going.into_iter().map(|unit| unit.iteration));
        Ok(left)
    }

    fn chisq_change(&self, _: &[f64], step: &[f64]) -> Option<f64> {
        Some(dot(&self.chisq_gradient, step))
    }
}
