//! Exact deletion against a polynomial for each block.

use super::{removal_in, Block, Whitened};
use crate::deletion::iteration::{Iteration, Progress};
use crate::deletion::results::Batch;
use crate::deletion::series::polynomial::{monomial_count, Polynomial, Sums, LANES};
use crate::deletion::series::{allowance, is_accurate, Rises, Solver, TOTALS_TOLERANCE};
use crate::error::Result;
use crate::kernel::blocks::{cut, map_each};
use crate::kernel::products::{add_scaled, dot, norm, Rows};
use crate::kernel::Matrix;
use crate::model::capabilities::Blocks;
use crate::model::contribution::Contribution;
use crate::model::cubic::Remainder;
use crate::model::taylor::{Expansion, CHISQ_ORDER};
use crate::model::{Information, Model, Removal, Totals};

/// How many points are evaluated together.
const TOGETHER: usize = 4 * LANES;
/// A polynomial of this many numbers is cheaper than the rows of any block.
const SMALL_POLYNOMIAL: usize = 3000;
/// A step that shrinks by less than this has its information brought up to date.
const STALE: f64 = 0.04;
/// So does one that may have taken this fraction of some row's slope.
const LONG_MOVE: f64 = 0.5;
/// A score need be no more accurate than this fraction of the last step.
const ROUGH: f64 = 1e-3;
/// Newton's method takes fewer steps than this unless the data are nearly separated.
const MOST_STEPS: usize = 14;

struct Polynomials {
    deviance: Polynomial,
    chisq: Polynomial,
    radius: f64,
}

/// What is known of a block at the estimate.
struct Expanded {
    totals: Totals,
    observed: Matrix,
    /// The most that a step of length 1 takes the slope of a row towards 0, as a fraction of it.
    reach: f64,
    chisq_gradient: Vec<f64>,
    polynomials: Option<Polynomials>,
}

pub struct BlockSeries<'a> {
    whitened: Whitened<'a>,
    expanded: Vec<Expanded>,
    /// The gradient of chi-squared at the estimate, and its length.
    chisq_gradient: Vec<f64>,
    chisq_slope: f64,
    units: usize,
}

/// Every block at some points. Each array has a column for each point.
struct Table {
    columns: usize,
    /// A row for each coordinate of each block.
    points: Vec<f64>,
    scores: Vec<f64>,
    /// A row for each block.
    lengths: Vec<f64>,
    rises: Vec<Totals>,
}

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

impl Expanded {
    fn new(block: &Block, residual: f64) -> Result<Self> {
        let (n, r, summands) =
            (block.rows.len(), block.predictor.rows().width(), block.summands()?);
        let pays =
            |order: &usize| monomial_count(r, order - 1) * r <= SMALL_POLYNOMIAL.max(n * (r + 25));
        let order = [4, 3].into_iter().find(pays);
        let mut chisq_gradient = vec![0.0; r];
        let expand = |radius: f64| {
            let mut expansion = Expansion::new(order.unwrap_or(3), radius);
            (0..n).for_each(|row| summands.expand(row, &mut expansion));
            chisq_gradient.fill(0.0);
            for (u, term) in
                Rows::new(&expansion.chisq.directions, r).iter().zip(&expansion.chisq.terms)
            {
                add_scaled(&mut chisq_gradient, term.series[0], u);
            }
            let bounds = [&expansion.deviance, &expansion.chisq].map(|terms| terms.bound_trace(r));
            let error = bounds[0] * radius.powi(expansion.order as i32 - 1) / r as f64;
            (expansion, if bounds[1].is_finite() { error } else { f64::INFINITY })
        };
        let found = block.within_radius(residual, 0.01, expand).filter(|_| order.is_some());
        let polynomials = found.map(|(expansion, radius)| {
            let [deviance, chisq] =
                [(&expansion.deviance, expansion.order), (&expansion.chisq, CHISQ_ORDER)].map(
                    |(terms, order)| {
                        let mut sums = Sums::new(r, order);
                        sums.add_terms(terms);
                        sums.polynomial()
                    },
                );
            Polynomials { deviance, chisq, radius }
        });
        let (origin, all) = (vec![0.0; r], Removal::default());
        let open =
            block.likelihood.separable().map(|found| found.sensitivities(block.predictor.base()));
        let reaches = open.transpose()?.into_iter().flatten().zip(block.predictor.rows().iter());
        Ok(Self {
            reach: reaches.map(|(open, row)| open.ratio * norm(row)).fold(0.0, f64::max),
            totals: block.evaluate(&origin, all, &mut origin.clone())?,
            observed: block.information(&origin, all, Information::Observed)?,
            chisq_gradient,
            polynomials,
        })
    }

    #[inline]
    fn remainder(&self, length: f64) -> Remainder {
        match self.polynomials.as_ref().filter(|found| length <= found.radius) {
            Some(Polynomials { deviance, chisq, .. }) => Remainder {
                score: 0.5 * deviance.gradient_error(length),
                totals: Totals {
                    deviance: deviance.value_error(length),
                    chisq: chisq.value_error(length),
                },
            },
            None => Remainder {
                score: f64::INFINITY,
                totals: Totals { deviance: f64::INFINITY, chisq: f64::INFINITY },
            },
        }
    }
}

impl<'a> BlockSeries<'a> {
    /// The series for about this many `units`.
    pub fn new(model: Model<'a>, blocks: Blocks<'a>, units: usize) -> Result<Self> {
        let whitened = Whitened::new(model, blocks)?;
        let expand = |block: &Block| Expanded::new(block, model.scale.residual);
        let expanded = map_each(model.control, &whitened.blocks, expand)?;
        let local: Vec<f64> =
            expanded.iter().flat_map(|block| &block.chisq_gradient).copied().collect();
        let chisq_gradient: Vec<f64> = whitened.maps().combine(&local).data.into();
        Ok(Self { whitened, expanded, chisq_slope: norm(&chisq_gradient), chisq_gradient, units })
    }

    /// Every block's polynomials at these points: the deviance and chi-squared, to these `orders`.
    fn tabulate<'p>(&self, points: impl Iterator<Item = &'p [f64]>, orders: [usize; 2]) -> Table {
        let (r, p) = (self.whitened.width(), self.whitened.model.dimension());
        let mut padded: Vec<f64> = points.flatten().copied().collect();
        let columns = (padded.len() / p).next_multiple_of(LANES);
        padded.resize(columns * p, 0.0);
        let points = self.whitened.spread(Rows::new(&padded, p));
        let (mut scores, mut lengths) =
            (vec![0.0; points.len()], Vec::with_capacity(points.len() / r));
        let mut rises = Vec::with_capacity(points.len() / r);
        let (mut s, mut gradient, mut scratch) =
            (vec![[0.0; LANES]; r], vec![[0.0; LANES]; r], Vec::new());
        for (block, expanded) in self.expanded.iter().enumerate() {
            for first in (0..columns).step_by(LANES) {
                let place = |j: usize| (block * r + j) * columns + first;
                let mut squares = [0.0; LANES];
                for (j, lanes) in s.iter_mut().enumerate() {
                    lanes.copy_from_slice(&points[place(j)..][..LANES]);
                    squares.iter_mut().zip(lanes).for_each(|(square, x)| *square += *x * *x);
                }
                lengths.extend(squares.map(f64::sqrt));
                let Some(found) = &expanded.polynomials else {
                    rises.extend([Totals::default(); LANES]);
                    continue;
                };
                let chisq = found.chisq.evaluate_lanes(orders[1], &s, &mut gradient, &mut scratch);
                let deviance =
                    found.deviance.evaluate_lanes(orders[0], &s, &mut gradient, &mut scratch);
                rises.extend(
                    deviance
                        .into_iter()
                        .zip(chisq)
                        .map(|(deviance, chisq)| Totals { deviance, chisq }),
                );
                for (j, lanes) in gradient.iter().enumerate() {
                    scores[place(j)..][..LANES].copy_from_slice(&lanes.map(|x| -0.5 * x));
                }
            }
        }
        Table { columns, points, scores, lengths, rises }
    }

    /// Adds to `exact` the blocks with the largest remainders at one point, until the rest are
    /// within what is `allowed`. Returns the remainder of the rest.
    ///
    /// The errors in the blocks' scores are orthogonal, so their squares add.
    fn choose_exact(
        &self,
        table: &Table,
        column: usize,
        allowed: Remainder,
        exact: &mut Vec<usize>,
    ) -> Remainder {
        let remainder = |block: usize| {
            self.expanded[block].remainder(table.lengths[block * table.columns + column])
        };
        let share = |found: Remainder| {
            let share = (found.score / allowed.score).powi(2)
                + found.totals.deviance / allowed.totals.deviance
                + found.totals.chisq / allowed.totals.chisq;
            if share.is_nan() {
                f64::INFINITY
            } else {
                share
            }
        };
        let total = |exact: &[usize]| {
            let (mut sum, mut skipped) = (Remainder::default(), exact.iter().peekable());
            for block in
                (0..self.expanded.len()).filter(|block| skipped.next_if_eq(&block).is_none())
            {
                let found = remainder(block);
                sum += Remainder { score: found.score * found.score, ..found };
            }
            Remainder { score: sum.score.sqrt(), ..sum }
        };
        let found = total(exact);
        if share(found) <= 1.0 {
            return found;
        }
        let others = (0..self.expanded.len()).filter(|block| exact.binary_search(block).is_err());
        let mut shares: Vec<(f64, usize)> =
            others.map(|block| (share(remainder(block)), block)).collect();
        // Those below this could all stay, so they need no sorting.
        let small = 0.1 / shares.len() as f64;
        shares.retain(|(share, _)| *share > small);
        shares.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
        let mut sum = 0.1;
        for (share, block) in shares {
            sum += share;
            if sum > 0.8 {
                exact.push(block);
            }
        }
        exact.sort_unstable();
        total(exact)
    }

    /// Corrects one column of the table for the `exact` blocks and for a unit's rows, and returns
    /// the fall in the totals.
    fn correct(
        &self,
        table: &mut Table,
        column: usize,
        exact: &[usize],
        touched: &[(usize, Vec<usize>)],
    ) -> Result<Totals> {
        let (r, columns) = (self.whitened.width(), table.columns);
        let inexact = touched
            .iter()
            .map(|(block, _)| *block)
            .filter(|block| exact.binary_search(block).is_err());
        for (k, number) in exact.iter().copied().chain(inexact).enumerate() {
            let (block, removal) = (&self.whitened.blocks[number], removal_in(touched, number));
            let s = self.whitened.point_in(number, Rows::new(&table.points, columns), column);
            let rise = &mut table.rises[number * columns + column];
            let mut score = vec![0.0; r];
            if k < exact.len() {
                *rise = block.evaluate(&s, removal, &mut score)? - self.expanded[number].totals;
            } else {
                score = self.whitened.point_in(number, Rows::new(&table.scores, columns), column);
                let summands = block.summands()?;
                for &row in removal.rows {
                    *rise =
                        *rise - summands.evaluate(row, &s, Removal::default(), -1.0, &mut score);
                }
            }
            (0..r).for_each(|j| table.scores[(number * r + j) * columns + column] = score[j]);
        }
        let mut rise = Totals::default();
        table.rises[column..].iter().step_by(columns).for_each(|part| rise += *part);
        Ok(rise.times(-1.0))
    }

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
        // has changed since the estimate, by about the sum in brackets.
        unit.fall.chisq -= dot(&self.chisq_gradient, &step);
        let own = unit.iteration.result.own.chisq.abs().sqrt();
        unit.remainder.totals.chisq += 4.0 * norm(&step) * (own + norm(&unit.iteration.point));
        let allowed = allowance(&unit.iteration, unit.fall, tolerance, self.chisq_slope);
        if progress == Progress::Converged
            && (unit.is_rough || !is_accurate(&unit.iteration, unit.remainder, allowed))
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

impl Rises for BlockSeries<'_> {
    fn is_likely(&self, _: f64) -> bool {
        true
    }

    fn rises(&self, points: Rows) -> Result<Vec<f64>> {
        let mut rises = Vec::with_capacity(points.count());
        for some in cut(0..points.count(), TOGETHER) {
            let mut table = self.tabulate(points.part(some.clone()).iter(), [4, 0]);
            for (column, t) in points.part(some).iter().enumerate() {
                let (deviance, mut exact) = (0.5 * TOTALS_TOLERANCE * dot(t, t), Vec::new());
                if deviance.is_nan() || deviance == 0.0 {
                    rises.push(deviance);
                    continue;
                }
                let allowed =
                    Remainder { score: f64::MAX, totals: Totals { deviance, chisq: f64::MAX } };
                let error = self.choose_exact(&table, column, allowed, &mut exact).totals.deviance;
                let rise = -self.correct(&mut table, column, &exact, &[])?.deviance;
                rises.push(if error <= TOTALS_TOLERANCE * rise.abs() { rise } else { f64::NAN });
            }
        }
        Ok(rises)
    }
}
